"""Sentences about a result, built from what was actually run."""

import numpy as np

from superlearner_h._estimator import NestedFit
from superlearner_h._support import number, p_phrase
from tmle._results import MODEL_II_NOTE, ROLES, Findings, MethodFacts, RandomizationTest, SubgroupEffects

_CLEVER = {"arms": "one clever covariate per arm", "difference": "one clever covariate"}


def finding(found: Findings) -> str:
    """State the difference in a plain sentence."""
    roles, labels, settings = found.study.roles, found.study.labels, found.estimates.settings
    row = found.table.loc["difference"]
    test = (
        p_phrase(row.p_value) if settings.alternative == "two-sided" else f"one-sided {p_phrase(row.p_value)}"
    )
    what, unit = f"the mean of {roles.outcome}", ""
    if found.study.binary:
        what, unit = f"the share with {roles.outcome} = {labels.event or 1}", " percentage points"
        row = 100 * row
    size, low, high = (
        number(value, 10 * row.std_error) for value in (abs(row.estimate), row.ci_lower, row.ci_upper)
    )
    sentence = (
        f"With {roles.exposure} = {labels.treated} rather than {labels.control}, {what} is an estimated "
        f"{size}{unit} {'higher' if row.estimate >= 0 else 'lower'} "
        f"({100 * settings.confidence:g}% confidence interval for the difference: {low} to {high}; {test})."
    )
    if row.ci_lower <= 0 <= row.ci_upper:
        return f"{sentence} The interval includes zero, so the data do not rule out that there is no effect."
    return sentence


def assumptions(found: Findings) -> list[str]:
    """List what must hold for the estimate to be a causal effect."""
    study, roles = found.study, found.study.roles
    needed = [
        f"{'Clusters' if roles.block is None else 'Blocks'} are independent, and one cluster's exposure "
        "does not affect another's outcomes."
    ]
    if study.probability is not None:
        chance = (
            "within blocks" if found.method.within_blocks else f"with probability {study.probability:.4g}"
        )
        needed.append(f"The exposure was assigned at random, {chance}.")
    elif found.method.fits and roles.covariates:
        needed.append(f"There is no confounding beyond {_covariates(found)}.")
        needed.append("Every kind of cluster could have been exposed or not.")
        if found.method.model == "II":
            needed.append(MODEL_II_NOTE)
    elif found.method.within_blocks:
        needed.append("There is no confounding within blocks. Without randomization this is an association.")
    else:
        needed.append(
            "There is no confounding at all: nothing was adjusted for, so without randomization this is an "
            "association."
        )
    if study.missing.any():
        needed.append("Outcomes are missing at random, given the arm and the covariates.")
    elif roles.missing_outcomes == "drop" and study.source[roles.outcome].isna().any():
        needed.append("People without an outcome, who were left out, are like those with one.")
    return needed


def methods(found: Findings, randomization: RandomizationTest | None) -> str:
    """Write a methods paragraph."""
    method, arms = found.method, found.study.arms
    parts = [
        f"We analyzed {arms.rows.sum():,} rows in {arms.clusters.sum():,} clusters "
        f"({arms.clusters['treated']:,} exposed).",
        f"We estimated t{found.estimand[1:]}",
        f"We did so by {_describe_update(method)}.",
    ]
    if method.rounds:
        outcome, propensity = method.rounds["outcome"], method.rounds["propensity"]
        parts.append(
            "The adjustment was chosen by adaptive pre-specification, as the least cross-validated "
            f"variance among {', '.join(outcome.names)}: “{outcome.selected}” for the outcome "
            f"regression, and then “{propensity.selected}” for the propensity score."
        )
    elif method.fits:
        parts.append(f"The covariates were {_covariates(found)}.")
    parts += [_describe_fit(role, fit) for role, fit in method.fits.items()]
    if "propensity" in method.fits:
        parts.append(f"Propensity scores were bounded to [{method.bounds[0]:.3g}, {method.bounds[1]:.3g}].")
    elif method.known:
        parts.append(f"The propensity score was the known {method.known:.4g}.")
    if method.within_blocks:
        parts.append(f"Each block's share of exposed clusters was {_use_of_shares(method)}.")
    if method.fold_ensembles:
        parts.append(
            f"The fits were cross-fitted over {len(next(iter(method.fold_ensembles.values())))} folds."
        )
    parts += [
        note
        for note in found.notes
        if note.startswith(("The outcome is missing", "Missing values")) or "left out" in note
    ]
    parts.append(describe_inference(found))
    if randomization:
        parts.append(
            "We also tested for an effect by repeating the allocation, with the studentized difference of "
            "the clusters' residuals as the statistic, and inverted that test under a constant effect."
        )
    return " ".join(parts)


def describe_inference(found: Findings) -> str:
    """Name the variance, the reference distribution and the test."""
    estimates, study, df = found.estimates, found.study, found.degrees_of_freedom["difference"]
    reference = "normal intervals" if np.isinf(df) else f"t with {round(df, 1):,g} df"
    text = f"Variance: {estimates.uncertainty.description}; {reference}"
    if study.roles.block is not None:
        text += f"; the {len(study.labels.units):,} blocks of {study.unit_name} are the independent units"
    if (alternative := estimates.settings.alternative) != "two-sided":
        text += f". P-values are one-sided (treated {alternative} than control), and intervals two-sided"
    if "ratio" in estimates.defined:
        text += ". A ratio's std. error is that of its log"
    return f"{text}."


def describe_adjustment(found: Findings) -> str:
    """Name the covariates, a known propensity score, and what selection saved."""
    method, parts = found.method, []
    if method.fits and not method.rounds:
        parts.append(f"Covariates: {_covariates(found)}.")
    if method.known:
        parts.append(f"The propensity score is known: {method.known:.4g}.")
    if method.within_blocks:
        parts.append(f"Each block's share of exposed clusters is {_use_of_shares(method)}.")
    if (saved := method.variance_saved) is not None:
        parts.append(
            f"Variance saved over the unadjusted estimator, before allowing for the choice: {saved:.0%}."
        )
    return " ".join(parts)


def subgroup_verdict(effects: SubgroupEffects) -> str:
    """State the test of the subgroups."""
    return f"Test that the subgroups' effects are equal: {p_phrase(effects.p_value)}."


def randomization_verdict(test: RandomizationTest) -> str:
    """State a randomization test, with its interval."""
    width = test.ci_upper - test.ci_lower
    estimate, low, high = (number(each, width / 4) for each in (test.estimate, test.ci_lower, test.ci_upper))
    used = f"all {test.n_allocations:,}" if test.exact else f"{test.n_allocations:,} randomly drawn"
    side = "" if test.alternative == "two-sided" else f", one-sided (treated {test.alternative} than control)"
    return (
        f"Randomization test over {used} allocations: {p_phrase(test.p_value)}{side}. If the effect is the "
        f"same in every cluster, it is an estimated {estimate} ({100 * test.confidence:g}% interval: {low} "
        f"to {high})."
    )


def _use_of_shares(method: MethodFacts) -> str:
    if "propensity" in method.fits:
        return "a covariate of the propensity score"
    return "a covariate of the outcome regression" if method.update == "plug-in" else "the propensity score"


def _covariates(found: Findings) -> str:
    return ", ".join(map(str, found.study.roles.covariates)) or "none"


def _describe_update(method: MethodFacts) -> str:
    if method.update in _CLEVER:
        level = "cluster" if method.model == "I" else "individual"
        return (
            f"targeted maximum likelihood estimation (TMLE-{method.model}; Balzer, Zheng, van der Laan and "
            f"Petersen, 2019), with a logistic fluctuation at the {level} level and {_CLEVER[method.update]}"
        )
    if "outcome" in method.fits:
        return "G-computation"
    weighted = method.fits or method.known or method.within_blocks
    return "inverse probability weighting" if weighted else "comparing the arms' means"


def _describe_fit(role: str, fit: NestedFit) -> str:
    settings, name = fit.settings, ROLES[role].lower()
    members = ", ".join(f"{member} ({level})" for member, level in fit.ensemble.levels.items())
    if len(fit.ensemble.levels) == 1:
        return f"The {name} was fitted by {members}."
    loss = settings.loss.replace("_", " ") if isinstance(settings.loss, str) else "a custom loss"
    weights = settings.metalearner if isinstance(settings.metalearner, str) else "custom"
    return (
        f"The {name} was a Super Learner of {members}, with {weights} weights fitted to the "
        f"{settings.loss_level}-level {loss} on {fit.folds[0].max() + 1} folds of whole clusters."
    )
