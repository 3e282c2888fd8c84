"""The unadjusted estimate that plots and the report show beside an adjusted one."""

from collections.abc import Hashable
from dataclasses import replace
from weakref import WeakKeyDictionary

from superlearner_h._support import InputError
from tmle._design import Design
from tmle._estimation import Run, read_first_stage
from tmle._inference import Inference, InferenceSettings, infer

# The estimators of one study share it, for as long as the study lives.
_LATEST: WeakKeyDictionary[Design, tuple[Hashable, Inference]] = WeakKeyDictionary()


def unadjusted_estimates(
    design: Design, run: Run, settings: InferenceSettings, same_first_stage: bool
) -> Inference | None:
    """Return what `Unadjusted` gives with the run's seed, or None if it fails, which costs the run nothing.

    With `same_first_stage`, the run's own adjustment for missing outcomes serves.
    """
    plain = replace(run.procedure.unadjusted(), model="I", sample_effect=False, cross_fit=False)
    key = (plain.seed, plain.repeats, settings.confidence, settings.alternative)
    if (latest := _LATEST.get(design)) and latest[0] == key:
        return latest[1]
    try:
        completion = run.completion
        if not same_first_stage and (
            stage := read_first_stage("glm", design, plain.seed, plain.repeats, plain.n_jobs)
        ):
            completion = stage.complete(design.data)
        estimates = infer(design, plain, plain.finish(completion), replace(settings, variance="auto"))
    except InputError:
        return None
    _LATEST[design] = key, estimates
    return estimates
