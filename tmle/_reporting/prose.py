"""Sentences about a result, built from what was actually run."""

import numpy as np

from superlearner_h._estimator import NestedFit
from superlearner_h._support import counted, label, number, p_phrase
from tmle._results import MODEL_II_NOTE, Findings, MethodFacts, RandomizationTest, SubgroupEffects, title_of

_CLEVER = {"arms": "one clever covariate per arm", "difference": "one clever covariate"}


def findings(found: Findings) -> list[str]:
    """State each difference in a plain sentence."""
    return [_finding(found, place) for place in range(len(found.arms.comparisons))]


def _finding(found: Findings, place: int) -> str:
    comparison, row = found.arms.comparisons[place], found.rows("difference").iloc[place]
    roles, labels, settings = found.study.roles, found.study.labels, found.estimates.settings
    test = (
        p_phrase(row.p_value) if settings.alternative == "two-sided" else f"one-sided {p_phrase(row.p_value)}"
    )
    what, unit, row = labels.outcome.mean, labels.outcome.unit, labels.outcome.factor * row
    size, low, high = (
        number(value, 10 * row.std_error) for value in (abs(row.estimate), row.ci_lower, row.ci_upper)
    )
    if len(comparison.sides) > 2:
        what = f"the effect of {roles.exposures[0]}"
    sentence = (
        f"With {comparison.words}, {what} is an estimated "
        f"{size}{unit} {'higher' if row.estimate >= 0 else 'lower'} "
        f"({100 * settings.confidence:g}% confidence interval for the difference: {low} to {high}; {test})."
    )
    ratios = found.rows("ratio").dropna(subset="estimate")
    if labels.outcome.ratio and comparison.key in ratios.index and len(comparison.sides) == 2:
        ratio = ratios.loc[comparison.key]
        size, low, high = (
            f"{value:#.3g}".rstrip(".") for value in (ratio.estimate, ratio.ci_lower, ratio.ci_upper)
        )
        sentence += f" The {labels.outcome.ratio} is {size} ({low} to {high})."
    if row.ci_lower <= 0 <= row.ci_upper and len(found.arms) == 2:
        whose = "The difference's" if labels.outcome.ratio else "The"
        return (
            f"{sentence} {whose} interval includes zero, so the data do not rule out that there is no effect."
        )
    return sentence


def joint_verdict(found: Findings) -> str:
    """State the test of several arms."""
    if len(found.arms) == 2:
        return ""
    return (
        f"Test that all {len(found.arms)} arms have the same mean: {p_phrase(found.joint_test.p_value)}. The "
        "simultaneous intervals of a table, and their p-values, hold together."
    )


def describe_e_value(found: Findings) -> str:
    """Say how strong a confounder would explain a risk ratio away."""
    if (table := found.e_value) is None:
        return ""
    values = [f"{row.estimate:.2f} ({row.limit:.2f} for its nearer limit)" for row in table.itertuples()]
    if len(found.arms) > 2:
        values = [f"{label(key)} {text}" for key, text in zip(table.index, values, strict=True)]
    return (
        f"E-value of the ratio: {'; '.join(values)}. To explain it away, a confounder that was not measured "
        "would need at least that risk ratio with the exposure and with the outcome."
    )


def assumptions(found: Findings) -> list[str]:
    """List what must hold for the estimate to be a causal effect."""
    study, roles = found.study, found.study.roles
    needed = [
        f"{'Clusters' if roles.block is None else 'Blocks'} are independent, and one cluster's exposure "
        "does not affect another's outcomes."
    ]
    if roles.is_randomized:
        needed.append(f"The exposure was assigned at random, {_randomization(found)}.")
    elif found.method.fits and study.covariates:
        needed.append(f"There is no confounding beyond {_covariates(found)}.")
        needed.append(
            f"Every kind of {'person' if roles.is_individual else 'cluster'} could have been exposed or not."
        )
        if found.method.model == "II" and not roles.is_individual:
            needed.append(MODEL_II_NOTE)
    elif found.method.score or roles.period is not None:
        within = "blocks" if roles.period is None else "periods"
        needed.append(
            f"There is no confounding within {within}. Without randomization this is an association."
        )
    else:
        needed.append(
            "There is no confounding at all: nothing was adjusted for, so without randomization this is an "
            "association."
        )
    if study.missing.any():
        needed.append("Outcomes are missing at random, given the arm and the covariates.")
    elif roles.missing_outcomes == "drop" and study.source[roles.outcome_name].isna().any():
        needed.append("People without an outcome, who were left out, are like those with one.")
    return [*needed, *study.assumptions]


def methods(found: Findings, randomization: RandomizationTest | None) -> str:
    """Write a methods paragraph."""
    method, arms = found.method, found.study.arms
    parts = [
        f"We analyzed {arms.rows.sum():,} rows in {found.study.n_clusters:,} clusters ({_sizes(found)}).",
        _describe_design(found),
        f"We estimated t{found.estimand[1:]}",
        f"We did so by {_describe_update(method, found.study.roles.is_individual)}.",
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
    if method.steps:
        parts.append(
            "Propensity scores were bounded to [{:.3g}, {:.3g}].".format(*np.round(method.bounds, 9))
        )
    elif method.known:
        parts.append(f"The propensity score was the known {method.known}.")
    if method.score:
        parts.append(f"{method.score} was {_use_of_shares(method)}.")
    if method.fold_ensembles:
        parts.append(
            f"The fits were cross-fitted over {len(next(iter(method.fold_ensembles.values())))} folds."
        )
    parts += [
        note
        for note in (*found.study.source.attrs.get("notes", []), *found.notes)
        if note.startswith(("The outcome is missing", "Missing values"))
        or "left out" in note
        or "censored before" in note
    ]
    parts.append(describe_inference(found))
    if len(arms) > 2:
        parts.append(
            "Simultaneous intervals are from the multivariate t, and the joint test is a Wald F test."
        )
    if randomization:
        parts.append(
            "We also tested for an effect by repeating the allocation, with the studentized difference of "
            "the clusters' residuals as the statistic, and inverted that test under a constant effect."
        )
    return " ".join(parts)


def describe_inference(found: Findings) -> str:
    """Name the variance, the reference distribution and the test."""
    estimates, study = found.estimates, found.study
    df = np.sort(estimates.errors.df[estimates.effects.places("difference")].round(1))
    span = " to ".join(dict.fromkeys(f"{each:,g}" for each in df[[0, -1]]))
    reference = "normal intervals" if np.isinf(df[0]) else f"t with {span} df"
    text = f"Variance: {estimates.uncertainty.description}; {reference}"
    if len(study.labels.units) < len(study.sizes):
        units = counted(len(study.labels.units), study.labels.unit_noun)
        text += f"; the {units} of {study.unit_name} are the independent units"
    if study.strata:
        text += f"; it takes credit for the {study.strata}"
    if (alternative := estimates.settings.alternative) != "two-sided":
        text += f". P-values are one-sided (treated {alternative} than control), and intervals two-sided"
    if estimates.effects.places("ratio"):
        text += ". A ratio's std. error is that of its log"
    return f"{text}."


def describe_adjustment(found: Findings) -> str:
    """Name the covariates, a known propensity score, and what selection saved."""
    method, parts = found.method, []
    if method.fits and not method.rounds:
        parts.append(f"Covariates: {_covariates(found)}.")
    if method.known:
        parts.append(f"The propensity score is known: {method.known}.")
    if method.score:
        parts.append(f"{method.score} is {_use_of_shares(method)}.")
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


def _sizes(found: Findings) -> str:
    roles, arms = found.study.roles, found.study.arms
    counts = [f"{count:,}" for count in (arms.rows if roles.is_individual else arms.clusters)]
    if roles.is_individual or roles.period is not None:
        return f"{'rows' if roles.is_individual else 'cluster-periods'}: {found.arms.tally(counts)}"
    return f"{counts[0]} exposed" if len(counts) == 2 else found.arms.tally(counts)


def _describe_design(found: Findings) -> str:
    roles, count = found.study.roles, len(found.arms)
    shape = f"{count} arms" if len(roles.exposures) == 1 else "a two-by-two factorial design"
    text = f"The study was analyzed as observational, with {shape}."
    if roles.is_randomized:
        text = f"The study was a trial with {shape}, randomized {_randomization(found)}."
    if roles.is_individual:
        text += " Each row had an exposure of its own."
    if (compared := found.study.compared) is not None:
        text += f" Arms were compared within {counted(len(compared), 'period')} of {roles.period}."
    return text


def _randomization(found: Findings) -> str:
    study, parts = found.study, []
    if study.roles.block is not None:
        parts.append(f"within the {len(study.labels.units):,} blocks of {study.unit_name}")
    if study.strata:
        parts.append(f"within the {study.strata}")
    if study.probability:
        parts.append(f"with probability {study.probability}")
    return " and ".join(parts) or (
        "with known probabilities" if study.roles.period is None else "by sequence"
    )


def _use_of_shares(method: MethodFacts) -> str:
    if method.steps:
        return "a covariate of the propensity score"
    return "a covariate of the outcome regression" if method.update == "plug-in" else "the propensity score"


def _covariates(found: Findings) -> str:
    return ", ".join(map(str, found.study.covariates)) or "none"


def _describe_update(method: MethodFacts, by_row: bool) -> str:
    if method.update in _CLEVER:
        level = "cluster" if method.model == "I" and not by_row else "individual"
        return (
            f"targeted maximum likelihood estimation (TMLE-{method.model}; Balzer, Zheng, van der Laan and "
            f"Petersen, 2019), with a {method.family} fluctuation at the {level} level and "
            f"{_CLEVER[method.update]}"
        )
    if "outcome" in method.fits:
        return "G-computation"
    weighted = method.fits or method.known or method.score
    return "inverse probability weighting" if weighted else "comparing the arms' means"


def _describe_fit(role: str, fit: NestedFit) -> str:
    settings, name = fit.settings, title_of(role)[0].lower() + title_of(role)[1:]
    members = ", ".join(f"{member} ({level})" for member, level in fit.ensemble.levels.items())
    if len(fit.ensemble.levels) == 1:
        return f"The {name} was fitted by {members}."
    loss = settings.loss.replace("_", " ") if isinstance(settings.loss, str) else "a custom loss"
    weights = settings.metalearner if isinstance(settings.metalearner, str) else "custom"
    return (
        f"The {name} was a Super Learner of {members}, with {weights} weights fitted to the "
        f"{settings.loss_level}-level {loss} on {fit.folds[0].max() + 1} folds of whole clusters."
    )
