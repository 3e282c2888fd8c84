"""`randomization_test`: inference that rests on the random allocation alone."""

from dataclasses import replace
from typing import Any

from superlearner_h._ensemble import as_seed
from superlearner_h._support import (
    InputError,
    check_choice,
    check_count,
    check_probability,
    kept_threads,
    single_threaded,
    warn,
)
from tmle._design import Study, design_of, read_allowed, read_shuffling
from tmle._estimation import BlindFit
from tmle._inference import among, randomize, within_groups
from tmle._results import RandomizationTest, describe_randomization


def randomization_test(
    study: Study,
    *,
    learner: Any = None,
    allocations: Any = None,
    draws: int = 10_000,
    confidence: float = 0.95,
    alternative: str = "two-sided",
    random_state: int | None = 0,
) -> RandomizationTest:
    """Test for an effect by repeating a trial's allocation, which is exact with any number of clusters.

    Args:
        study: The trial, of two arms. Its allocation is repeated with the same number of exposed clusters in
            each block or stratum. With periods, clusters trade whole sequences.
        learner: The learner that predicts the outcome from the study's covariates, and never sees the arms.
            It is anything that `TMLE` takes as an outcome learner. `None` is the default library.
        allocations: For constrained randomization, the allowed allocations × clusters, with 1 for exposed. A
            data frame's columns are the cluster ids, and an array's are in their sorted order.
        draws: If no more allocations are possible, all are used. Otherwise this many are drawn.
        confidence: The level of the interval, which is always two-sided.
        alternative: `"two-sided"`, `"less"` or `"greater"`, as in `TMLE`.
        random_state: The seed of the draws, folds and learners.

    Returns:
        A record with the `p_value`; the `estimate` of a constant difference, and the limits `ci_lower` and
            `ci_upper` of those that the test retains; whether the `n_allocations` were all there are
            (`exact`); `notes` and `warnings`; and `to_dict()`.
    """
    design, seed = design_of(study), as_seed(random_state)
    check_count("draws", draws, 1)
    check_probability("confidence", confidence)
    check_choice("alternative", alternative, ["two-sided", "less", "greater"])
    data, notes, warnings = design.data, list[str](), list[str]()
    if data.n_arms > 2:
        remedy = "Name them with treated= and control= (--treated, --control)."
        if len(design.roles.exposures) > 1:
            remedy = "Give one factor as the exposure, and the other among the strata."
        raise InputError(f"A randomization test compares two arms, and the study has {data.n_arms}. {remedy}")
    shuffling = read_shuffling(design)
    if allocations is None:
        possible = within_groups(shuffling.labels, shuffling.groups, draws, seed)
        possible = replace(possible, batches=map(shuffling.exposed, possible.batches))
    else:
        allowed, notes, warnings = read_allowed(allocations, design)
        possible = among(allowed, draws, seed)
    with single_threaded(), kept_threads():
        fit = BlindFit.read(learner, design, seed)
        found = randomize(data, shuffling.cells, fit, possible, confidence, alternative)
    doubts, remarks = describe_randomization(design, found, confidence)
    for message in (warnings := doubts + warnings):
        warn(message)
    estimate, lower, upper = (design.scale.span * each for each in (found.estimate, *found.limits))
    return RandomizationTest(
        p_value=found.p_value,
        estimate=estimate,
        ci_lower=lower,
        ci_upper=upper,
        exact=possible.exact,
        n_allocations=possible.count,
        confidence=confidence,
        alternative=alternative,
        notes=(*warnings, *design.notes, *remarks, *notes),
        warnings=tuple(warnings),
    )
