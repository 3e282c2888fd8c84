"""Tables as rows of text, each with a header. The screen and the page show the same rows."""

import numpy as np
import pandas as pd

from superlearner_h._support import number, p_value
from tmle._results import ROLES, Findings, SubgroupEffects

Rows = list[list[str]]


def effect_rows(table: pd.DataFrame, confidence: float, heading: str = "") -> Rows:
    """Write a table of effects."""
    rows = [[heading, "estimate", "std. error", f"{100 * confidence:g}% interval", "p-value"]]
    for name, row in table.iterrows():
        if np.isnan(row.estimate):
            rows.append([str(name), "undefined", "", "", ""])
            continue
        estimate, error, low, high = (
            number(row[key], row.std_error) for key in ("estimate", "std_error", "ci_lower", "ci_upper")
        )
        rows.append([str(name), estimate, error, f"{low} to {high}", p_value(row.p_value)])
    return rows


def arm_rows(found: Findings) -> Rows:
    """Write the design."""
    arms = found.study.arms
    rows = [
        ["", str(found.study.roles.exposure), "clusters", "rows", "median size (range)", "missing outcomes"]
    ]
    for name, arm in arms.iterrows():
        size = f"{arm.median_size:g} ({arm.min_size} to {arm.max_size})"
        rows.append(
            [str(name), arm.level, f"{arm.clusters:,}", f"{arm.rows:,}", size, f"{arm.missing_outcomes:,}"]
        )
    return rows if arms.missing_outcomes.any() else [row[:-1] for row in rows]


def subgroup_rows(effects: SubgroupEffects) -> Rows:
    """Write each subgroup's effect, and their differences."""
    table, first = pd.concat([effects.table, effects.differences]), next(iter(effects.results.values()))
    return effect_rows(table, first.confidence, f"{effects.contrast} by {effects.by}")


def candidate_tables(found: Findings, most: int | None = None) -> list[Rows]:
    """Write each round of selection, and each ensemble. Keep the `most` best rows of each."""
    tables, method = [], found.method
    for role, each in method.rounds.items():
        body = [
            [name, number(risk), "chosen" if name == each.selected else ""]
            for name, risk in zip(each.names, each.risks, strict=True)
        ]
        tables.append([[f"{ROLES[role]} candidate", "risk", ""], *_best(body, each.risks, most)])
    for role, fit in method.fits.items():
        summary = fit.summary()
        if len(summary) > 1 or not method.rounds:
            body = [
                [str(name), row.level, number(row.cv_risk), f"{row.weight:.3f}"]
                for name, row in summary.iterrows()
            ]
            tables.append(
                [[ROLES[role], "level", "CV risk", "weight"], *_best(body, -summary.weight.to_numpy(), most)]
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
