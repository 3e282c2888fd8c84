"""Tables as rows of text, each with a header. The screen and the page show the same rows."""

import numpy as np
import pandas as pd

from superlearner_h._support import label, number, p_value
from tmle._results import Findings, SubgroupEffects, title_of

Rows = list[list[str]]


def effect_rows(table: pd.DataFrame, confidence: float, heading: str = "") -> Rows:
    """Write a table of effects."""
    rows = [[heading, "estimate", "std. error", f"{100 * confidence:g}% interval", "p-value"]]
    for key, row in table.iterrows():
        name = ": ".join(map(label, key)) if isinstance(key, tuple) else label(key)
        if np.isnan(row.estimate):
            rows.append([name, "undefined", "", "", ""])
            continue
        estimate, error, low, high = (
            number(row[key], row.std_error) for key in ("estimate", "std_error", "ci_lower", "ci_upper")
        )
        rows.append([name, estimate, error, f"{low} to {high}", p_value(row.p_value)])
    return rows


def effect_tables(found: Findings) -> list[Rows]:
    """Write the effects. With several arms, the means stand in `arm_rows`, and odds ratios are left out."""
    confidence, effects = found.estimates.settings.confidence, found.estimates.effects
    if len(found.arms) == 2:
        return [effect_rows(found.table, confidence)]
    tables = []
    for kind in ("difference", "ratio"):
        if places := [place for place, each in enumerate(effects.contrasts) if each.kind == kind]:
            rows = effect_rows(found.rows(kind), confidence, kind)
            together = effect_rows(
                pd.DataFrame(found.simultaneous[places], columns=found.table.columns), confidence
            )
            extra = [["simultaneous", "p-value"], *(row[3:] for row in together[1:])]
            tables.append([[*row, *more] for row, more in zip(rows, extra, strict=True)])
    return tables


def arm_rows(found: Findings) -> Rows:
    """Write the design, and with several arms their means."""
    arms = found.study.arms
    rows = [
        [
            "",
            found.study.roles.exposure_name,
            "clusters" if found.study.roles.period is None else "cluster-periods",
            "rows",
            "median size (range)",
            "missing outcomes",
        ]
    ]
    for name, arm in arms.iterrows():
        size = f"{arm.median_size:g} ({arm.min_size} to {arm.max_size})"
        rows.append(
            [str(name), arm.level, f"{arm.clusters:,}", f"{arm.rows:,}", size, f"{arm.missing_outcomes:,}"]
        )
    rows = rows if arms.missing_outcomes.any() else [row[:-1] for row in rows]
    for name in found.study.totals:
        cells = [
            name,
            *(f"{total:,.0f}" if total % 1 == 0 or total > 100 else number(total) for total in arms[name]),
        ]
        rows = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
    if len(arms) == 2:
        return rows
    error = found.rows("difference").std_error.min()
    means = ["estimated mean", *(number(mean, error) for mean in found.means)]
    return [[*row[1:], mean] for row, mean in zip(rows, means, strict=True)]


def subgroup_rows(effects: SubgroupEffects) -> Rows:
    """Write each subgroup's effect, and their differences."""
    confidence, heading = (
        next(iter(effects.results.values())).confidence,
        f"{effects.contrast} by {effects.by}",
    )
    return effect_rows(effects.table, confidence, heading) + effect_rows(effects.differences, confidence)[1:]


def candidate_tables(found: Findings, most: int | None = None) -> list[Rows]:
    """Write each round of selection, and each ensemble. Keep the `most` best rows of each."""
    tables, method = [], found.method
    for role, each in method.rounds.items():
        body = [
            [name, number(risk), "chosen" if name == each.selected else ""]
            for name, risk in zip(each.names, each.risks, strict=True)
        ]
        tables.append([[f"{title_of(role)} candidate", "risk", ""], *_best(body, each.risks, most)])
    for role, fit in method.fits.items():
        summary = fit.summary()
        if len(summary) > 1 or not method.rounds:
            body = [
                [str(name), row.level, number(row.cv_risk), f"{row.weight:.3f}"]
                for name, row in summary.iterrows()
            ]
            tables.append(
                [
                    [title_of(role), "level", "CV risk", "weight"],
                    *_best(body, -summary.weight.to_numpy(), most),
                ]
            )
    return tables


def _best(body: Rows, badness: np.ndarray, most: int | None) -> Rows:
    if most is None or len(body) <= most:
        return body
    kept = np.sort(np.argsort(badness, kind="stable")[: most - 1])
    return [
        *(body[index] for index in kept),
        [f"and {len(body) - len(kept)} more", *[""] * (len(body[0]) - 1)],
    ]
