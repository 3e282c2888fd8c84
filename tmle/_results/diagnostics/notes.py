"""The notes that the diagnostics call for: on overlap, few clusters and unbalanced weights."""

import numpy as np

from superlearner_h._data import Array
from tmle._design import Design, group_means
from tmle._estimation import Run, against_control
from tmle._notes import Note, warning

_FEW_CLUSTERS = 4
# The groups' levels are pointed out where they multiply the standard error by this much.
_COSTLY = 1.5
# An arm with extreme scores is still supported if no more of it lies beyond all of the other arm's scores.
_MOST_OUTSIDE = 0.5


def diagnostic_notes(design: Design, run: Run) -> list[Note]:
    """Point out what makes the estimate or its interval rough."""
    notes = [_describe_overlap(design, run)] if run.truncated else []
    if (least := run.effective_clusters.min()) < _FEW_CLUSTERS - 1e-6:
        text = (
            f"After weighting, an arm counts as only {least:.1f} clusters (Kish's effective number). With "
            f"fewer than {_FEW_CLUSTERS}, an interval can be too narrow or far too wide, so take it as a "
            "rough guide."
        )
        exact = " In a trial, randomization_test (--randomization-test) is exact at any size."
        notes.append(warning(text + exact * design.layout.randomized))
    if "outcome" not in run.fits and (cost := _cost_of_levels(run)) > _COSTLY:
        text = (
            "The arms' weights are not balanced within the strata or periods, as when clusters differ in "
            f"size. The estimate is valid, but those groups' levels make its standard error about {cost:.1f} "
            "times as large as it need be. TMLE adjusts for them, even without covariates."
        )
        notes.append(Note(text))
    return notes


def _cost_of_levels(run: Run) -> float:
    """Compare the influence curve with that of an estimate which is post-stratified on the weights."""
    observations, solution, assignments = run.observations, run.solution, run.observations.assignments
    if observations.strata is None:
        return 1.0
    residuals = observations.residuals(solution.fitted)
    residuals -= group_means(assignments.spread(observations.strata.codes), residuals, assignments.weights)
    curves = solution.influence(observations, True), assignments.mean(solution.clever * residuals[:, None])
    own, least = (float(np.linalg.norm(against_control(observations.to_units(each)))) for each in curves)
    return own / max(least, 1e-9)


def _describe_overlap(design: Design, run: Run) -> Note:
    """Warn of a positivity violation, unless the population that was asked for is supported."""
    low, high = np.round(run.procedure.bounds.overall, 9)
    arms, population = design.arms, run.procedure.population
    data, moved = design.data, run.procedure.truncated(run.propensity) - run.propensity
    rows = moved[:, np.count_nonzero(moved > 0, axis=0).argmax()] > 0
    rows = rows if run.procedure.model == "II" else data.assignments.spread(rows)
    column = data.sample.covariates.setting_apart(rows, [*data.sample.offered, *data.columns.propensity])
    count = f"{run.truncated:,} of {len(run.propensity):,} propensity scores were truncated"
    count += f" to [{low:.3g}, {high:.3g}]."
    text = (
        f"{count} The covariates{f', above all {column},' * bool(column)} almost determine the exposure "
        "there, so the other arm has no comparable clusters: the estimate rests on extrapolation, and its "
        "interval may be too narrow."
    )
    if len(arms) > 2:
        return warning(text)
    outside = _outside(run)
    best = int(outside.argmin()) if population is None else population
    among = f"the {arms.titles[best]} clusters"
    if outside[best] > _MOST_OUTSIDE:
        both = " Both arms have many such clusters, so keep to the kinds that are found in both."
        return warning(text + both * (population is None))
    if population is None:
        title = arms.titles[best]
        return warning(
            f"{text} The data better support the effect among {among}: population={title!r} "
            f"(--population {title})."
        )
    return Note(f"{count} Of {among}, {1 - outside[best]:.0%} have a score within the other arm's range.")


def _outside(run: Run) -> Array:
    """Return each arm's share that lies beyond the other's scores, or 0 if none of its own is extreme."""
    shares = []
    for arm, bound in enumerate(run.procedure.bounds.high):
        scores, members = run.propensity[:, arm], run.observations.exposure == arm
        shares.append(
            np.mean(scores[members] > min(scores[~members].max(), bound)) if scores.max() > bound else 0.0
        )
    return np.array(shares)
