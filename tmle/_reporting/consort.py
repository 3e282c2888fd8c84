"""CONSORT's tables: the outcomes, the baseline and the flow, as data frames and as rows of text."""

from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._support import label, number, p_value
from tmle._results import Analysis, Findings

from .tables import Rows

_OBSERVED = ["n", "events", "time", "rate", "mean", "sd"]
_LIMITS = {"estimate": "", "ci_lower": "_lower", "ci_upper": "_upper"}


def outcome_records(analysis: Analysis, adjusted: pd.DataFrame | None) -> list[dict[str, Any]]:
    """Give a record for each comparison. `adjusted` has its simultaneous rows, if it is in a family."""
    found, records = analysis.found, []
    differences, clustering = found.rows("difference"), found.measures.clustering
    if adjusted is None and len(differences) > 1:
        adjusted = found.rows("difference", simultaneous=True)
    verdicts = None if analysis.margin is None else analysis.margin.test(found)
    for place, comparison in enumerate(found.arms.comparisons):
        record = {"outcome": analysis.title or found.words.outcome, "primary": analysis.primary}
        record |= {"comparison": label(comparison.key), "estimator": found.method.name}
        for side, members in zip(("treated", "control"), comparison.sides, strict=False):
            pooled = _pooled(found.observed[members > 0]) if len(comparison.sides) == 2 else {}
            record |= {f"{side}_{key}": pooled.get(key, np.nan) for key in _OBSERVED}
        for kind in ("difference", "ratio", "odds_ratio", "win_probability"):
            row = found.rows(kind).reindex([comparison.key]).iloc[0]
            record |= {kind + suffix: row[key] for key, suffix in _LIMITS.items()}
        record |= {"std_error": differences.std_error.iloc[place], "p_value": differences.p_value.iloc[place]}
        record["confidence"] = found.inference.settings.confidence
        for key, name in (
            ("ci_lower", "simultaneous_lower"),
            ("ci_upper", "simultaneous_upper"),
            ("p_value", "adjusted_p_value"),
        ):
            record[name] = np.nan if adjusted is None else adjusted[key].iloc[place]
        for name, values in (
            ("icc", (clustering.icc, *clustering.icc_interval)),
            ("k", (clustering.k, *clustering.k_interval)),
        ):
            record |= {name + suffix: value for suffix, value in zip(_LIMITS.values(), values, strict=True)}
        if verdicts is not None:
            record |= (
                verdicts.iloc[place].drop("limit").rename({"p_value": "non_inferiority_p_value"}).to_dict()
            )
        records.append(record)
    return records


def _pooled(arms: pd.DataFrame) -> dict[str, float]:
    """Join the arms on one side of a factorial's comparison."""
    pooled = arms.sum().to_dict()
    if "rate" in arms:
        pooled["rate"] = np.average(arms.rate, weights=arms.time)
    if "mean" in arms:
        pooled["mean"] = np.average(arms["mean"], weights=arms.n)
        squares = (arms.n - 1) * arms.sd**2 + arms.n * (arms["mean"] - pooled["mean"]) ** 2
        pooled["sd"] = np.sqrt(squares.sum() / (pooled["n"] - 1))
    return pooled


def outcome_rows(outcomes: list[tuple[Findings, list[dict[str, Any]]]]) -> Rows:
    """Write the records. A column that no outcome has is left out, and a row of one cell is a heading."""
    levels = {f"{100 * found.inference.settings.confidence:g}% CI" for found, _ in outcomes}
    level = levels.pop() if len(levels) == 1 else "CI"
    names = {found.arms.names if len(found.arms) == 2 else None for found, _ in outcomes}
    arms = (names.pop() if len(names) == 1 else None) or ("Treated", "Control")
    header = [
        "Outcome",
        *arms,
        f"Difference ({level})",
        f"Ratio ({level})",
        "p-value",
        "Adjusted p-value",
        "ICC or k (95% CI)",
    ]
    rows = []
    for found, records in outcomes:
        title = records[0]["outcome"] + " (primary)" * records[0]["primary"]
        title += f", by {found.arms.words}" * (len({each.arms.words for each, _ in outcomes}) > 1)
        rows += [[title]] * (len(records) > 1)
        for place, record in enumerate(records):
            cells = [_observed(record, side) for side in ("treated", "control")]
            cells += [
                _difference(found, record),
                _ratio(record),
                p_value(record["p_value"]),
                p_value(record["adjusted_p_value"]),
            ]
            name = "icc" if np.isnan(record["k"]) else "k"
            clustering = _with_limits(record, name, "{:.3f}".format) * (place == 0)
            rows.append(
                [
                    record["comparison"] if len(records) > 1 else title,
                    *cells,
                    clustering and "k " * (name == "k") + clustering,
                ]
            )
    kept = [place for place in range(len(header)) if any(len(row) > 1 and row[place] for row in rows)]
    return [row if len(row) == 1 else [row[place] for place in kept] for row in (header, *rows)]


def _observed(record: dict[str, Any], side: str) -> str:
    n, events, time, rate, mean, sd = (record[f"{side}_{key}"] for key in _OBSERVED)
    if not np.isnan(time):
        return (
            f"{events:,.0f}/{time:,.0f} ({rate:.3g})"
            if time >= 100
            else f"{events:,.0f}/{time:.3g} ({rate:.3g})"
        )
    if not np.isnan(events):
        return f"{events:,.0f}/{n:,.0f} ({events / n:.1%})"
    return "" if np.isnan(n) else f"{number(mean, sd)} ({number(sd, sd)}), n = {n:,.0f}"


def _difference(found: Findings, record: dict[str, Any]) -> str:
    factor = found.words.effect.factor
    text = _with_limits(
        record, "difference", lambda value: number(factor * value, 10 * factor * record["std_error"])
    )
    unit = " pp" if factor == 100 else found.words.effect.unit * bool(found.curves)
    return text.replace(" (", f"{unit} (")


def _ratio(record: dict[str, Any]) -> str:
    kind = "ratio" if np.isnan(record["win_probability"]) else "odds_ratio"
    text = _with_limits(record, kind, lambda value: f"{value:.2f}" if value >= 0.1 else f"{value:.2g}")
    return text and "OR " * (kind != "ratio") + text


def _with_limits(record: dict[str, Any], name: str, write: Any) -> str:
    value, low, high = (record[name + suffix] for suffix in _LIMITS.values())
    return (
        ""
        if np.isnan(value)
        else write(value)
        if np.isnan(low)
        else f"{write(value)} ({write(low)} to {write(high)})"
    )


def baseline_rows(table: pd.DataFrame) -> Rows:
    """Write the baseline table. A characteristic of several rows is a heading above them."""
    rows = [["Characteristic", *map(str, table.columns)]]
    for (level, name), part in table.groupby(level=[0, 1], sort=False):
        statistics, cells = part.index.get_level_values(2), part.to_numpy().tolist()
        if name == "number":
            rows += [[level.capitalize()], ["Number", *cells[0]]]
        elif len(part) == 1:
            rows.append([f"{name}, {statistics[0]}", *cells[0]])
        else:
            rows.append(["Size" if name == "size" else name, *[""] * len(table.columns)])
            rows += [
                [f"\N{EM SPACE}{statistic}", *row] for statistic, row in zip(statistics, cells, strict=True)
            ]
    return rows


def flow_rows(table: pd.DataFrame) -> Rows:
    """Write a row for each arm, with the clusters and then the people at each stage."""
    rows = [["Arm", *(stage.capitalize() for stage in table.index)]]
    for arm in table.columns.unique(0):
        rows.append([str(arm), *(f"{clusters:,} ({people:,})" for clusters, people in table[arm].to_numpy())])
    return rows
