"""Find outcome learners that cannot see the exposure, as when a step of theirs drops its column."""

from dataclasses import replace

import numpy as np

from superlearner_h._data import Array, Sample
from superlearner_h._ensemble import Candidate, FittedCandidate, fit_candidate
from superlearner_h._support import collected_warnings, shown
from tmle._design import StudyData

from .observations import against_control
from .procedure import Run

_CLUSTERS_TRIED = 200


def blindness_warnings(run: Run) -> list[str]:
    """Name the candidates that the exposure never reaches, and an untargeted estimate that ignores it."""
    fit = run.fits.get("outcome")
    if fit is None:
        return []
    data, plan = run.completion.data, fit.nuisance.plan
    sample = fit.nuisance.sample(data)
    found = [
        f"The outcome candidate {shown(name)} cannot see the exposure, which is its first column: it "
        "predicts the same under each arm. Check the steps that choose its columns."
        for name, fitted in fit.ensemble.fits.items()
        if _is_blind(plan.library[name], fitted, sample, data, plan.seed)
    ]
    if not run.procedure.update.targeted and np.abs(against_control(run.solution.fitted)).max() < 1e-12:
        found.append(
            "The outcome regression ignores the exposure, so G-computation finds no effect whatever the "
            "data, and its interval means nothing. Use a learner that keeps the exposure, or TMLE."
        )
    return found


def _is_blind(
    candidate: Candidate, fitted: FittedCandidate, sample: Sample, data: StudyData, seed: int
) -> bool:
    """A lasso or a tree may find the exposure useless. One that cannot predict it from itself is blind."""
    if type(candidate.estimator).__module__.startswith("libraries."):
        return False
    try:
        with collected_warnings():
            predictions = _under_each_arm(fitted, sample, data)
            if np.ptp(predictions, axis=0).any() or not np.ptp(predictions):  # a constant means to ignore it
                return False
            probe = replace(sample, outcome=sample.clusters.spread(data.exposure == 0) * 1.0)
            refitted = fit_candidate(candidate, probe, np.ones(len(data.exposure), dtype=bool), seed)[0]
            return not np.ptp(_under_each_arm(refitted, sample, data), axis=0).any()
    except Exception:  # a learner need not accept the probe, which then shows nothing
        return False


def _under_each_arm(fitted: FittedCandidate, sample: Sample, data: StudyData) -> list[Array]:
    chosen = np.arange(len(sample.clusters)) < _CLUSTERS_TRIED
    return [fitted.predict(sample.covariates, sample.clusters, chosen, arm) for arm in data.overrides]
