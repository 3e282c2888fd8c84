"""A planned trial in words: its assumptions, its formula's source, and a paragraph for a protocol."""

from superlearner_h._support import bullets, joined, paragraph

from .outcomes import Mean
from .settings import Settings, arms_of, outcome_of

_SOURCES = {
    "mean": "the variance of a cluster's mean (Donner and Klar, 2000)",
    "risk": "the variance of a cluster's proportion in each arm (Donner and Klar, 2000)",
    "rate": "the variance of a cluster's rate in each arm (Hayes and Bennett, 1999)",
}


def printout(trial: Settings, answers: list[str], planned: tuple[float, float] | None) -> str:
    """Lay out the `answers`, the assumptions, and a protocol's paragraph for a `planned` effect and power."""
    design, notes = design_sentence(trial), [sources(trial)]
    if (pilot := trial.pilot) is not None:
        low, high = pilot.gain_interval
        text = (
            f"On held-out clusters of the pilot, covariates explained {pilot.gain:.0%} of the variance of "
            f"the clusters' means (95% interval {low:.0%} to {high:.0%})."
        )
        notes += [*[text] * bool(len(pilot.people.covariates.columns)), *pilot.notes]
    blocks = [
        "\n".join(map(paragraph, [f"{design[0].upper()}{design[1:]}.", *answers])),
        f"Assumed\n{bullets(assumptions(trial))}",
        f"Notes\n{bullets(notes)}",
    ]
    return "\n\n".join(
        blocks + ([f"For a protocol\n{paragraph(protocol(trial, *planned))}"] if planned else [])
    )


def design_sentence(trial: Settings) -> str:
    """Name the design and its size."""
    size = f"{trial.size:.3g}" if trial.size < 100 else f"{trial.size:,.0f}"
    size += f" {'units of person-time' if trial.rate else 'people'}{' on average' * bool(trial.size_cv)}"
    if trial.steps:
        return (
            f"a stepped wedge of {trial.clusters:,} clusters, in {trial.steps} steps over {trial.steps + 1} "
            f"periods, with {size} in each cluster and period"
        )
    treated, control = arms_of(trial)
    arms = (
        f"{treated:,} treated and {control:,} control"
        if trial.matching is None
        else f"{treated:,} matched pairs"
    )
    return f"a parallel trial of {trial.clusters:,} clusters ({arms}), with {size} in each"


def assumptions(trial: Settings) -> list[str]:
    """List them as phrases that follow "we assume"."""
    outcome, pilot = outcome_of(trial), trial.pilot
    level = (
        f"a standard deviation of {trial.sd:.3g}"
        if trial.sd
        else f"a {outcome.noun} of {outcome.control:.3g} under control"
    )
    alike = (
        f"a coefficient of variation (k) of {trial.k:.3g} between clusters"
        if trial.rate
        else f"an intracluster correlation of {trial.icc:.3g}"
    )
    if pilot is not None:
        low, high = pilot.icc_interval
        alike += f" (95% interval {low:.3g} to {high:.3g}, in a pilot of {len(pilot.sizes):,} clusters)"
    between, within = trial.explained
    explained = f"{between:.0%} of the variance between clusters and {within:.0%} of that within them"
    found = {
        level: True,
        alike: True,
        f"an autocorrelation of {trial.autocorrelation:g} between neighboring periods": trial.steps,
        "new people in each period": trial.steps and not trial.rate,
        "an effect that is constant from the switch on": trial.analysis == "constant",
        f"a coefficient of variation of {trial.size_cv:.2g} in the clusters' sizes": trial.size_cv,
        f"a correlation of {trial.matching} between the levels of a pair's clusters": trial.matching
        is not None,
        f"covariates that explain {explained}": between or within,
        f"a random loss to follow-up of {100 * trial.loss:g}%": trial.loss,
    }
    return [text for text, applies in found.items() if applies]


def analysis(trial: Settings) -> str:
    """Name the analysis whose power is given."""
    if trial.steps:
        method = "generalized least squares on the cluster-periods"
        if trial.analysis == "average":
            method += " for the mean of the effects at each time since the switch"
        return f"{method}, with a jackknife variance"
    test = "Welch's t test" if trial.matching is None else "a paired t test"
    return "TMLE of the cluster-average effect" if any(trial.explained) else f"{test} of the clusters' means"


def sources(trial: Settings) -> str:
    """Name the formula and where it comes from."""
    parts = {
        _SOURCES[outcome_of(trial).noun]: True,
        "Hussey and Hughes's (2007) variance, with a decaying correlation (Kasza et al., 2019)": trial.steps,
        "an effect for each time since the switch (Kenny et al., 2022)": trial.steps
        and trial.analysis == "average",
        "the mean of 1 over the size, as clusters count equally (Eldridge et al., 2006)": trial.size_cv
        and not trial.steps,
        "the variance within pairs (Hayes and Bennett, 1999)": trial.matching is not None,
        "the variances that covariates leave (Bloom, 2006)": any(trial.explained),
    }
    return (
        f"The power is that of a t test, from {joined([text for text, used in parts.items() if used], ';')}."
    )


def protocol(trial: Settings, effect: float, power: float) -> str:
    """Write the paragraph."""
    outcome = outcome_of(trial)
    change = f"a difference in {outcome.noun}s of {effect:.3g}"
    if not isinstance(outcome, Mean):
        change += f", from {outcome.control:.3g} to {outcome.control + effect:.3g},"
    return (
        f"We plan {design_sentence(trial)}. We assume {joined(assumptions(trial), ';')}. The trial then has "
        f"{percent(power)} power to detect {change} with a two-sided test at the {100 * trial.alpha:g}% "
        f"level, by {analysis(trial)}."
    )


def percent(power: float, digits: int = 0) -> str:
    """Write a power, which is never quite 100%."""
    return "over 99%" if power >= 0.995 else f"{power:.{digits}%}"
