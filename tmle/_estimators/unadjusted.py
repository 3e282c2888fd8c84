"""The unadjusted estimate that plots and the report show beside an adjusted one."""

from dataclasses import replace

from superlearner_h._support import InputError, single_threaded
from tmle._design import Design
from tmle._estimation import Procedure, read_first_stage
from tmle._inference import Inference, InferenceSettings, infer


def unadjusted_estimates(design: Design, plain: Procedure, settings: InferenceSettings) -> Inference | None:
    """Return what `Unadjusted` gives with this recipe's seed, or None if that fails."""
    try:
        with single_threaded():
            stage = read_first_stage("glm", design, plain.seed, plain.repeats, plain.n_jobs)
            plain = replace(plain, missingness=stage, model="I", sample_effect=False, cross_fit=False)
            return infer(design, plain, plain.run(design.data), replace(settings, variance="auto"))
    except InputError:
        return None
