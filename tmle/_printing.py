"""A result on one screen. The report shows the same rows."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from superlearner_h._text import bullets, columns, number, p_value, paragraph
from tmle._notes import ROLES

if TYPE_CHECKING:
    from tmle._result import Result

Rows = list[list[str]]
_MOST_CANDIDATES = 12


def effect_rows(table: pd.DataFrame, confidence: float, heading: str = "") -> Rows:
    """Write a table of effects, with a header."""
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


def arm_rows(result: "Result") -> Rows:
    """Write the design, with a header."""
    arms = result.arms
    rows = [["", str(result._study.exposure), "clusters", "rows", "median size (range)", "missing outcomes"]]
    for name, arm in arms.iterrows():
        size = f"{arm.median_size:g} ({arm.min_size} to {arm.max_size})"
        rows.append(
            [str(name), arm.level, f"{arm.clusters:,}", f"{arm.rows:,}", size, f"{arm.missing_outcomes:,}"]
        )
    return rows if arms.missing_outcomes.any() else [row[:-1] for row in rows]


def candidate_tables(result: "Result", most: int | None = None) -> list[Rows]:
    """Write each round of selection, and each ensemble, with a header. Keep the `most` best rows of each."""
    tables = []
    risks, selected = result.candidate_risks or {}, result.selected or {}
    for role, series in risks.items():
        body = [[name, number(risk), "chosen" * (name == selected[role])] for name, risk in series.items()]
        tables.append([[f"{ROLES[role]} candidate", "risk", ""], *_best(body, series.to_numpy(), most)])
    for role, fit in result._run.fits.items():
        ensemble = result._ensemble(role)
        if ensemble is not None and not (risks and fit.nuisance.alone):
            summary = ensemble.summary()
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


def describe_inference(result: "Result") -> str:
    """Name the variance, the reference distribution and the test."""
    df, study = result.degrees_of_freedom["difference"], result._study
    text = f"Variance: {result.variance}; " + (
        "normal intervals" if np.isinf(df) else f"t with {round(df, 1):,g} df"
    )
    if study.block is not None:
        text += f"; the {study._data.n_units:,} blocks of {study.block} are the independent units"
    if result.alternative != "two-sided":
        text += (
            f". P-values are one-sided (treated {result.alternative} than control), and intervals two-sided"
        )
    return f"{text}." + (
        " A ratio's std. error is that of its log." if "ratio" in result._effects.defined else ""
    )


def describe_adjustment(result: "Result") -> str:
    """Name the covariates, a known propensity score, and what selection saved."""
    study, run = result._study, result._run
    parts = []
    if run.procedure.nuisances and run.selection is None:
        parts.append(f"Covariates: {', '.join(map(str, study.covariates)) or 'none'}.")
    if run.procedure.known and "propensity" not in run.fits:
        parts.append(f"The propensity score is known: {run.procedure.known:.4g}.")
    if (saved := result.variance_saved) is not None:
        parts.append(
            f"Variance saved over the unadjusted estimator, before allowing for the choice: {saved:.0%}."
        )
    return " ".join(parts)


def format_result(result: "Result") -> str:
    """Lay out the design, the effects, the candidates and the notes."""
    blocks = [
        "\n".join(
            filter(
                None,
                [paragraph(f"{result.estimator}. {result.estimand}"), paragraph(describe_adjustment(result))],
            )
        ),
        columns(arm_rows(result), left=2),
        f"{columns(effect_rows(result.table, result.confidence))}\n{paragraph(describe_inference(result))}",
        *(columns(rows, left=len(rows[0]) - 2) for rows in candidate_tables(result, _MOST_CANDIDATES)),
    ]
    if result.notes:
        marked = (f"Warning: {note}" if note in result.warnings else note for note in result.notes)
        blocks.append(f"Notes\n{bullets(marked)}")
    return "\n\n".join(blocks)
