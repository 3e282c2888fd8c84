"""CONSORT's table of the outcomes, as records and as rows of text."""

from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._support import label, number, p_value
from tmle._results import Analysis, Findings

from .tables import Rows

Outcomes = list[tuple[Findings, list[dict[str, Any]]]]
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
        if verdicts is not None and not comparison.subject:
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


def outcome_rows(outcomes: Outcomes) -> Rows:
    """Write the records. A column that no outcome has is left out, and a row of one cell is a heading."""
    levels = {f"{100 * found.inference.settings.confidence:g}% CI" for found, _ in outcomes}
    level = levels.pop() if len(levels) == 1 else "CI"
    names = {tuple(found.words.arms.values()) if len(found.arms) == 2 else None for found, _ in outcomes}
    arms = (names.pop() if len(names) == 1 else None) or ("Treated", "Control")
    header = [
        "Outcome",
        *arms,
        f"Difference ({level})",
        f"Ratio ({level})",
        "p-value",
        "Adjusted p-value",
        f"{' or '.join(_clustering_names(outcomes))} (95% CI)",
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
                    found.words.arms.get(key := record["comparison"], key) if len(records) > 1 else title,
                    *cells,
                    clustering and "k " * (name == "k" and "ICC" in header[-1]) + clustering,
                ]
            )
    kept = [place for place in range(len(header)) if any(len(row) > 1 and row[place] for row in rows)]
    return [row if len(row) == 1 else [row[place] for place in kept] for row in (header, *rows)]


def _clustering_names(outcomes: Outcomes) -> list[str]:
    records = [records[0] for _, records in outcomes]
    return [name for name in ("ICC", "k") if not all(np.isnan(each[name.lower()]) for each in records)]


def outcome_legend(outcomes: Outcomes) -> str:
    """Explain the forms and the abbreviations that the table of outcomes has."""
    records, measures = [each for _, records in outcomes for each in records], _clustering_names(outcomes)
    forms = [_form(each) for each in records if not np.isnan(each["treated_n"])]
    terms = {
        "CI: confidence interval": True,
        "pp: percentage points": any(found.words.effect.factor == 100 for found, _ in outcomes),
        "OR: odds ratio": not all(np.isnan(each["win_probability"]) for each in records),
        "ICC: intracluster correlation, which may be estimated below zero": "ICC" in measures,
        "k: coefficient of variation between clusters": "k" in measures,
    }
    texts = [
        f"The arms are shown as {' or '.join(dict.fromkeys(forms))}, without weights or adjustment, so the "
        "effects need not be their plain contrasts.",
        f"{'; '.join(term for term, is_used in terms.items() if is_used)}.",
    ]
    clustering = "Clustering is net of the arms and of any blocks, strata or periods, which lowers it."
    for found, own in outcomes:
        if "rate" in found.observed:
            texts.append(f"{own[0]['outcome']}: rates and their difference are in{found.words.effect.unit}.")
        elif found.has_persons:
            texts.append("The counts are of observations, not of people.")
    return " ".join(dict.fromkeys(texts + [clustering] * bool(measures)))


def _form(record: dict[str, Any]) -> str:
    if not np.isnan(record["treated_time"]):
        return "events/person-time (rate)"
    return "mean (SD)" if np.isnan(record["treated_events"]) else "events/N (%)"


def mean_names(found: Findings) -> dict[str, str]:
    """Name the rows of two arms' means by those arms."""
    if len(found.arms) > 2:
        return {}
    return {
        side: f"Mean: {name}"
        for side, name in zip(("treated", "control"), found.words.arms.values(), strict=True)
    }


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


def effect_text(found: Findings, record: dict[str, Any], kind: str) -> str:
    """Write a record's difference or ratio, with its limits."""
    return _ratio(record) if kind == "ratio" else _difference(found, record)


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
