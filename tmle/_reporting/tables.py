"""Tables as rows of text, each with a header. The screen and the page show the same rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._support import label, number, p_value
from tmle._results import Effects, Findings, SubgroupEffects, facts_of

Rows = list[list[str]]
# Our own names of columns and rows, which a page capitalizes. A user's labels stay as they are.
_OURS = {
    *("treated", "control", "difference", "ratio", "odds_ratio", "win_probability", "estimate", "std. error"),
    *("periods since the switch", "average", "average over the times", "shift", "shift in log-odds"),
    *("clusters", "cluster-periods", "rows", "median size (range)", "missing outcomes", "estimated mean"),
    *("events", "trials", "time", "censored", "competing"),
    *("risk", "level", "weight", "influence on the difference", "share of variance"),
}


def row_name(key: Any) -> str:
    """Write the label of a row, which may have several levels."""
    return ": ".join(map(label, key)) if isinstance(key, tuple) else label(key)


def in_words(rows: Rows, names: Mapping[str, str] | None = None) -> Rows:
    """Write the header and the first column as a paper would. `names` replace some of those cells."""

    def word(text: str) -> str:
        return (names or {}).get(text) or (text.replace("_", " ").capitalize() if text in _OURS else text)

    header = list(map(word, rows[0]))
    if rows[0][-2:] == ["simultaneous", "p-value"]:
        header[-2:] = "Simultaneous interval", "Adjusted p-value"
    return [header, *([word(row[0]), *row[1:]] for row in rows[1:])]


def effect_rows(table: pd.DataFrame, confidence: float, heading: str = "") -> Rows:
    """Write a table of effects."""
    rows = [[heading, "estimate", "std. error", f"{100 * confidence:g}% interval", "p-value"]]
    for key, row in table.iterrows():
        name = row_name(key)
        if np.isnan(row.estimate):
            rows.append([name, "undefined", "", "", ""])
            continue
        estimate, error, low, high = (
            number(row[key], row.std_error) for key in ("estimate", "std_error", "ci_lower", "ci_upper")
        )
        interval = "no limits" if np.isneginf(row.ci_lower) else f"{low} to {high}"
        rows.append([name, estimate, error, interval, p_value(row.p_value)])
    return rows


def effect_tables(found: Findings) -> list[Rows]:
    """Write the effects, and any distribution or times. Several arms have their means in `arm_rows`."""
    confidence, shares = found.inference.settings.confidence, found.distribution
    if len(found.arms.comparisons) == 1:
        heading = "average over the times" if found.is_time_average else ""
        tables = [effect_rows(found.tabulate(found.inference), confidence, heading)]
    else:
        kinds = ("difference", "ratio") if shares is None else ("difference", "win_probability", "odds_ratio")
        both = ((kind, found.rows(kind), found.rows(kind, simultaneous=True)) for kind in kinds)
        tables = [
            _side_by_side(table, together, confidence, kind) for kind, table, together in both if len(table)
        ]
    if (by_time := found.by_time) is not None and len(by_time) > 2:
        tables.append(effect_rows(by_time, confidence, "periods since the switch"))
    if shares is not None:
        body = [[label(level), *(f"{share:.1%}" for share in row)] for level, row in shares.iterrows()]
        tables.append([[f"share by {shares.index.name}", *found.arms.titles], *body])
    return tables


def _side_by_side(table: pd.DataFrame, together: pd.DataFrame, confidence: float, heading: str) -> Rows:
    rows, adjusted = (effect_rows(each, confidence, heading) for each in (table, together))
    adjusted[0][3] = "simultaneous"
    return [row + more[3:] for row, more in zip(rows, adjusted, strict=True)]


def several_rows(effects: Effects) -> Rows:
    """Write stacked effects. Several outcomes have their simultaneous intervals beside them."""
    facts, table = facts_of(effects), effects.table
    if facts.topic == "outcomes" and len(table) > 1:
        return _side_by_side(table, effects.simultaneous(), facts.settings.confidence, facts.contrast.kind)
    return effect_rows(table, facts.settings.confidence, table.index.name or "")


def arm_rows(found: Findings) -> Rows:
    """Write the design, and with several comparisons the arms' means."""
    arms, words = found.arm_table, found.words
    rows = [["", words.exposure, f"{words.cell}s", "rows", "median size (range)", "missing outcomes"]]
    for name, arm in arms.iterrows():
        size = f"{arm.median_size:g} ({arm.min_size} to {arm.max_size})"
        rows.append(
            [str(name), arm.level, f"{arm.clusters:,}", f"{arm.rows:,}", size, f"{arm.missing_outcomes:,}"]
        )
    rows = rows if arms.missing_outcomes.any() else [row[:-1] for row in rows]
    for name in found.totals:
        cells = [f"{total:,.0f}" if total % 1 == 0 or total > 100 else number(total) for total in arms[name]]
        rows = [[*row, cell] for row, cell in zip(rows, [name, *cells], strict=True)]
    if len(found.arms.comparisons) == 1:
        return rows
    error = found.rows("difference").std_error.min()
    means = ["estimated mean", *(number(mean, error) for mean in found.inference.means.values)]
    return [[*row[1:], mean] for row, mean in zip(rows, means, strict=True)]


def influence_rows(found: Findings) -> Rows:
    """Write the most influential units."""
    units = found.diagnostics.influential.itertuples()
    body = [[str(unit), number(pull), f"{share:.0%}"] for unit, pull, share in units]
    return [[found.words.units, "influence on the difference", "share of variance"], *body]


def subgroup_rows(effects: SubgroupEffects, heading: str = "") -> Rows:
    """Write each subgroup's effect, and their differences."""
    confidence = next(iter(effects.results.values())).confidence
    heading = heading or f"{effects.contrast} by {effects.by}"
    return effect_rows(effects.table, confidence, heading) + effect_rows(effects.differences, confidence)[1:]


def candidate_tables(found: Findings, most: int | None = None) -> list[Rows]:
    """Write each round of selection, and each ensemble. Keep the `most` best rows of each."""
    tables, method = [], found.method
    for key, risks in method.risks.items():
        body = [
            [found.words.name(name), number(risk), "chosen" * (name == method.selected[key])]
            for name, risk in risks.items()
        ]
        tables.append([[f"{method.titles[key]} candidate", "risk", ""], *_best(body, risks.to_numpy(), most)])
    for key, fit in method.fits.items():
        summary, header = fit.summary(), [method.titles[key], "level", "CV risk", "weight"]
        body = [
            [str(row.Index), row.level, number(row.cv_risk), f"{row.weight:.3f}"]
            for row in summary.itertuples()
        ]
        if len(summary) > 1 or not method.risks:
            tables.append([header, *_best(body, -summary.weight.to_numpy(), most)])
    return tables


def _best(body: Rows, badness: np.ndarray, most: int | None) -> Rows:
    if most is None or len(body) <= most:
        return body
    kept = np.sort(np.argsort(badness, kind="stable")[: most - 1])
    last = [f"and {len(body) - len(kept)} more", *[""] * (len(body[0]) - 1)]
    return [*(body[index] for index in kept), last]
