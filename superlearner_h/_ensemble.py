"""The ensemble on arrays: weigh cross-validated candidates, and blend their predictions."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearner_h._candidates import Candidate, FittedCandidate, Override, level_of
from superlearner_h._clusters import Array, Clusters
from superlearner_h._crossvalidation import LibraryFit, cross_validate, describe_failure
from superlearner_h._library import resolve_library
from superlearner_h._losses import Loss, SquaredError, check_outcome, find_loss, prediction_range, risks
from superlearner_h._messages import check_choice, check_count, shown
from superlearner_h._metalearners import Metalearner, checked_blend, find_metalearner
from superlearner_h._sample import Covariates, Sample


@dataclass(frozen=True, eq=False)
class Scoring:
    """How candidates are compared and combined."""

    loss: Loss
    level: str
    metalearner: Metalearner

    @classmethod
    def read(cls, loss: Any, level: str, metalearner: Any) -> "Scoring":
        """Check the user's settings."""
        check_choice("loss_level", level, ["cluster", "individual"])
        return cls(find_loss(loss), level, find_metalearner(metalearner))


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything about an ensemble but its data and folds."""

    library: dict[str, Candidate]
    scoring: Scoring
    seed: int
    n_jobs: int | None

    @classmethod
    def read(cls, library: Any, scoring: Scoring, sample: Sample, seed: int, n_jobs: int | None) -> "Plan":
        """Check the settings against the data."""
        check_outcome(scoring.loss, sample.outcome)
        return cls(resolve_library(library, sample, scoring.level), scoring, seed, n_jobs)


def as_seed(random_state: Any) -> int:
    """Accept a seed, a NumPy generator, or None for a fresh seed."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    check_count("random_state", random_state, 0)
    assert isinstance(random_state, numbers.Integral)
    return int(random_state)


@dataclass(frozen=True, eq=False)
class Blend:
    """The weights of the candidates, and the rule that turns their predictions into the ensemble's."""

    weights: Array
    within_weights: Array
    level: str
    candidate_range: tuple[float, float]
    bounded: bool

    def clusters(self, predictions: Array, clusters: Clusters) -> Array:
        """Blend rows × candidates into one prediction per cluster."""
        blended = np.dot(self._clip(predictions), self.weights)
        return self._bound(clusters.mean(blended if self.level == "cluster" else self._bound(blended)))

    def rows(self, predictions: Array, clusters: Clusters) -> Array:
        """Blend rows × candidates into one prediction per row. Rows average to their cluster's."""
        clipped = self._clip(predictions)
        if self.level == "individual":
            return self._bound(np.dot(clipped, self.weights))
        centers = self.clusters(predictions, clusters)
        deviations = clusters.deviations(clipped @ self.within_weights)
        if self.bounded:
            above = np.maximum.reduceat(deviations, clusters.starts)
            below = -np.minimum.reduceat(deviations, clusters.starts)
            room = [
                gap / np.maximum(reach, 1e-300) for gap, reach in ((1 - centers, above), (centers, below))
            ]
            deviations = deviations * clusters.spread(np.minimum(np.minimum(*room), 1))
        return self._bound(clusters.spread(centers) + deviations)

    def _clip(self, predictions: Array) -> Array:
        return (
            predictions
            if self.candidate_range == (-np.inf, np.inf)
            else predictions.clip(*self.candidate_range)
        )

    def _bound(self, values: Array) -> Array:
        return values.clip(0, 1) if self.bounded else values


@dataclass(frozen=True, eq=False)
class Ensemble:
    """A fitted ensemble. It holds no training data. `warnings` is the serious part of `notes`."""

    fits: dict[str, FittedCandidate]
    blend: Blend
    risks: Array
    levels: dict[str, str]
    failures: dict[str, Exception]
    notes: list[str]
    warnings: list[str]

    def candidates(
        self, covariates: Covariates, clusters: Clusters, wanted: Array, override: Override | None = None
    ) -> Array:
        """Return rows × candidates, with zeros for candidates that are not `wanted`."""
        predictions = np.zeros((len(clusters.weights), len(self.fits)), order="F")
        for column, fit, needed in zip(predictions.T, self.fits.values(), wanted, strict=True):
            if needed:
                column[:] = fit.predict(covariates, clusters, override=override)
        return predictions

    def predict_clusters(
        self, covariates: Covariates, clusters: Clusters, override: Override | None = None
    ) -> Array:
        """Predict each cluster's mean outcome."""
        return self.blend.clusters(
            self.candidates(covariates, clusters, self.blend.weights, override), clusters
        )

    def predict_rows(
        self, covariates: Covariates, clusters: Clusters, override: Override | None = None
    ) -> Array:
        """Predict each row's outcome."""
        wanted = self.blend.weights + self.blend.within_weights
        return self.blend.rows(self.candidates(covariates, clusters, wanted, override), clusters)

    def with_fits(self, fits: dict[str, FittedCandidate]) -> "Ensemble":
        """Keep the weights, and swap in other fits of the same candidates, such as one fold's."""
        return replace(self, fits={name: fits[name] for name in self.fits})


def fit_ensemble(
    sample: Sample, plan: Plan, folds: Sequence[Array], *, keep_folds: bool = False, label: str = "Fitting"
) -> tuple[Ensemble, LibraryFit]:
    """Cross-validate, weigh and refit. A lone candidate needs no folds."""
    fitted = cross_validate(
        sample, plan.library, folds, seed=plan.seed, n_jobs=plan.n_jobs, keep_folds=keep_folds, label=label
    )
    warnings = [
        f"The candidate {shown(name)} failed and was dropped. {describe_failure(error)}."
        for name, error in fitted.failures.items()
    ]
    blend, candidate_risks, overruled = weigh(fitted.predictions, sample, plan.scoring)
    warnings += overruled
    remarks = [
        f"The candidate {shown(name)} {text}." for name, texts in fitted.remarks.items() for text in texts[:3]
    ]
    levels = {name: level_of(candidate) for name, candidate in plan.library.items()}
    ensemble = Ensemble(
        fitted.fits, blend, candidate_risks, levels, fitted.failures, warnings + remarks, warnings
    )
    return ensemble, fitted


def weigh(predictions: Array, sample: Sample, scoring: Scoring) -> tuple[Blend, Array, list[str]]:
    """Find the weights from repetitions × rows × candidates. Also return risks and warnings."""
    limits, clusters = prediction_range(scoring.loss), sample.clusters
    if not len(predictions):
        return Blend(np.ones(1), np.ones(1), scoring.level, limits, sample.bounded), np.full(1, np.nan), []
    predictions = predictions.clip(*limits)

    def stacked(repeats: Sequence[Array], outcome: Array, weights: Array) -> tuple[Array, Array, Array]:
        kept, count = weights > 0, len(repeats)
        columns = np.asfortranarray(np.concatenate([values[kept] for values in repeats]))
        return columns, np.tile(outcome[kept], count), np.tile(weights[kept], count)

    if scoring.level == "cluster":
        scored = stacked([clusters.mean(p) for p in predictions], sample.cluster_outcome, clusters.totals)
    else:
        scored = stacked(list(predictions), sample.outcome, clusters.weights)
    weights, overruled = checked_blend(scoring.metalearner, *scored, scoring.loss)
    within_weights = weights
    if scoring.level == "cluster" and len(weights) > 1 and clusters.sizes.max() > 1:
        deviations = [clusters.deviations(p) for p in predictions]
        within = stacked(deviations, clusters.deviations(sample.outcome), clusters.weights)
        within_weights = checked_blend(scoring.metalearner, *within, SquaredError())[0]
    warnings = ["The metalearner's weights had a higher risk than the best candidate, which is used instead."]
    blend = Blend(weights, within_weights, scoring.level, limits, sample.bounded)
    return blend, risks(scoring.loss, scored[1], scored[0], scored[2]), warnings if overruled else []
