"""The report's sentences, built from what was actually run."""

from typing import TYPE_CHECKING

from superlearner_h._losses import LOSSES
from superlearner_h._metalearners import METALEARNERS
from superlearner_h._text import number, p_phrase
from tmle._notes import MODEL_II_NOTE, ROLES
from tmle._nuisance import NuisanceFit
from tmle._printing import describe_inference
from tmle._procedure import Procedure
from tmle._targeting import fluctuate_arms, plug_in, reweight

if TYPE_CHECKING:
    from tmle._result import Result


def finding(result: "Result") -> str:
    """State the difference in a plain sentence."""
    study, table, labels = result._study, result.table, result._study._labels
    binary = labels.event is not None or set(study._data.sample.outcome) == {0, 1}
    binary = binary and study._scale.proportion
    row = table.loc["difference"] * (100 if binary else 1)
    size, low, high = (
        number(value, 10 * row.std_error) for value in (abs(row.estimate), row.ci_lower, row.ci_upper)
    )
    what = (
        f"the share with {study.outcome} = {labels.event or 1}" if binary else f"the mean of {study.outcome}"
    )
    test = "one-sided " * (result.alternative != "two-sided") + p_phrase(table.p_value["difference"])
    sentence = (
        f"With {study.exposure} = {labels.treated} rather than {labels.control}, {what} is an estimated "
        f"{size}{' percentage points' * binary} {'higher' if row.estimate >= 0 else 'lower'} "
        f"({100 * result.confidence:g}% confidence interval for the difference: {low} to {high}; {test})."
    )
    if row.ci_lower <= 0 <= row.ci_upper:
        return f"{sentence} The interval includes zero, so the data do not rule out that there is no effect."
    return sentence


def assumptions(result: "Result") -> list[str]:
    """List what must hold for the estimate to be a causal effect."""
    study, run = result._study, result._run
    found = [
        f"{'Clusters' if study.block is None else 'Blocks'} are independent, and one cluster's exposure "
        "does not affect another's outcomes."
    ]
    if study.assignment_probability is not None:
        found.append(
            f"The exposure was assigned at random, with probability {study.assignment_probability:.4g}."
        )
    elif run.procedure.nuisances and study.covariates:
        found.append(f"There is no confounding beyond {', '.join(map(str, study.covariates))}.")
        found.append("Every kind of cluster could have been exposed or not.")
        found += [MODEL_II_NOTE] * (run.procedure.model == "II")
    else:
        found.append(
            "There is no confounding at all: nothing was adjusted for, so without randomization this is an "
            "association."
        )
    if study._data.observed is not None:
        found.append("Outcomes are missing at random, given the arm and the covariates.")
    elif study.missing_outcomes == "drop" and study._frame[study.outcome].isna().any():
        found.append("People without an outcome, who were left out, are like those with one.")
    return found


def methods(result: "Result") -> str:
    """Write a methods paragraph."""
    study, run, arms = result._study, result._run, result.arms
    procedure = run.procedure
    parts = [
        f"We analyzed {arms.rows.sum():,} rows in {arms.clusters.sum():,} clusters "
        f"({arms.clusters['treated']:,} exposed).",
        f"We estimated t{result.estimand[1:]}",
        f"We did so by {_describe_update(procedure)}.",
    ]
    if selected := result.selected:
        risks = result.candidate_risks or {}
        parts.append(
            "The adjustment was chosen by adaptive pre-specification, as the least cross-validated "
            f"variance among {', '.join(risks['outcome'].index)}: “{selected['outcome']}” for the outcome "
            f"regression, and then “{selected['propensity']}” for the propensity score."
        )
    elif run.fits:
        parts.append(f"The covariates were {', '.join(map(str, study.covariates)) or 'none'}.")
    parts += [_describe_fit(role, fit) for role, fit in run.fits.items()]
    if "propensity" in run.fits:
        parts.append(
            f"Propensity scores were bounded to [{procedure.bounds[0]:.3g}, {procedure.bounds[1]:.3g}]."
        )
    elif procedure.known:
        parts.append(f"The propensity score was the known {procedure.known:.4g}.")
    if run.fold_ensembles:
        parts.append(f"The fits were cross-fitted over {len(next(iter(run.fold_ensembles.values())))} folds.")
    parts += [
        note
        for note in result.notes
        if note.startswith(("The outcome is missing", "Missing values")) or "left out" in note
    ]
    return " ".join([*parts, describe_inference(result)])


def _describe_update(procedure: Procedure) -> str:
    if procedure.update is plug_in:
        return "G-computation"
    if procedure.update is reweight:
        weighted = procedure.nuisances or procedure.known
        return "inverse probability weighting" if weighted else "comparing the arms' means"
    level = "cluster" if procedure.model == "I" else "individual"
    clever = "one clever covariate per arm" if procedure.update is fluctuate_arms else "one clever covariate"
    return (
        f"targeted maximum likelihood estimation (TMLE-{procedure.model}; Balzer, Zheng, van der Laan and "
        f"Petersen, 2019), with a logistic fluctuation at the {level} level and {clever}"
    )


def _describe_fit(role: str, fit: NuisanceFit) -> str:
    scoring, name = fit.nuisance.plan.scoring, ROLES[role].lower()
    members = ", ".join(f"{member} ({level})" for member, level in fit.ensemble.levels.items())
    if fit.nuisance.alone:
        return f"The {name} was fitted by {members}."
    loss = next(
        (key.replace("_", " ") for key, known in LOSSES.items() if type(known) is type(scoring.loss)),
        "a custom loss",
    )
    weights = next((key for key, known in METALEARNERS.items() if known is scoring.metalearner), "custom")
    return (
        f"The {name} was a Super Learner of {members}, with {weights} weights fitted to the "
        f"{scoring.level}-level {loss} on {fit.folds[0].max() + 1} folds of whole clusters."
    )
