"""From a plan to a fitted ensemble: cross-validate, weigh and refit."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearner_h._data import Array, Clusters, Covariates, Sample
from superlearner_h._support import check_count, shown

from .blend import Blend, Scoring, weigh
from .candidates import Candidate, FittedCandidate, level_of, predict_each
from .crossvalidation import LibraryFit, cross_validate, describe_failure
from .inputs import Override, Statistic
from .level_effects import NO_EFFECTS, LevelEffects
from .library import Levels, resolve_library

# Candidates with less weight than this, in every part of the blend, hardly move a prediction.
_NOTABLE_WEIGHT = 0.05


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything about an ensemble but its data and folds."""

    library: dict[str, Candidate]
    scoring: Scoring
    seed: int
    n_jobs: int | None

    @classmethod
    def read(
        cls, library: Any, scoring: Scoring, sample: Sample, levels: Levels, seed: int, n_jobs: int | None
    ) -> "Plan":
        """Check the settings against the data."""
        scoring = scoring.suited(sample)
        return cls(resolve_library(library, sample, scoring, levels), scoring, seed, n_jobs)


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
class Ensemble:
    """A fitted ensemble. It holds no training data. `warnings` is the serious part of `notes`."""

    fits: dict[str, FittedCandidate]
    blend: Blend
    risks: Array
    levels: dict[str, str]
    failures: dict[str, Exception]
    notes: list[str]
    warnings: list[str]
    effects: LevelEffects = NO_EFFECTS

    @property
    def has_raw(self) -> bool:
        """Whether any candidate takes the user's own columns."""
        return any(fit.design.form for fit in self.fits.values())

    @property
    def fill(self) -> Array:
        """The values that stand in for missing ones, which all candidates of one fit share."""
        return next(iter(self.fits.values())).design.fill

    def relies_on(self, marked: Sequence[bool]) -> bool:
        """Tell whether the marked candidates together have a notable weight."""
        return bool(np.max(np.array(self.blend.parts) @ marked) >= _NOTABLE_WEIGHT)

    def summaries(self, depth: int) -> list[tuple[int, Statistic]]:
        """List the encoded columns and statistics, besides means, that the candidates take at a level."""
        taken = (summary for fit in self.fits.values() for summary in fit.design.summaries)
        return list(dict.fromkeys((feature, statistic) for at, feature, statistic in taken if at == depth))

    def candidates(
        self,
        covariates: Covariates,
        clusters: Clusters,
        wanted: Array,
        override: Override | None = None,
        units: Array | None = None,
    ) -> Array:
        """Return rows (× classes) × candidates, with zeros for candidates that are not `wanted`."""
        covariates = self.effects.fill(covariates, clusters)
        seen = next(iter(self.fits.values())).seen
        classes = () if seen is None else seen.shape
        predictions = np.zeros((len(clusters.weights), *classes, len(self.fits)), order="F")
        for column, (fit, needed) in enumerate(zip(self.fits.values(), wanted, strict=True)):
            if needed:
                predictions[..., column] = fit.predict(covariates, clusters, override=override, units=units)
        return predictions

    def predict_clusters(
        self,
        covariates: Covariates,
        clusters: Clusters,
        override: Override | None = None,
        units: Array | None = None,
    ) -> Array:
        """Predict each cluster's mean outcome."""
        candidates = self.candidates(covariates, clusters, self.blend.weights, override, units)
        return self.blend.clusters(candidates, clusters)

    def predict_rows(
        self,
        covariates: Covariates,
        clusters: Clusters,
        override: Override | None = None,
        units: Array | None = None,
    ) -> Array:
        """Predict each row's outcome."""
        wanted = np.sum(self.blend.parts, axis=0)
        return self.blend.rows(self.candidates(covariates, clusters, wanted, override, units), clusters)

    def predict_levels(self, covariates: Covariates, clusters: Clusters) -> Array:
        """Return levels × rows, as `Blend.by_level` does."""
        wanted = np.sum(self.blend.parts, axis=0)
        return self.blend.by_level(self.candidates(covariates, clusters, wanted), clusters)

    def with_fits(self, fits: dict[str, FittedCandidate]) -> "Ensemble":
        """Keep the weights, and swap in other fits of the same candidates, such as one fold's."""
        return replace(self, fits={name: fits[name] for name in self.fits})


def predict_ensembles(
    ensembles: Sequence[Ensemble], sample: Sample, override: Override, by_row: bool
) -> Array:
    """Return ensembles × rows, or × clusters. Those that differ only in their fits are blended at once."""
    first, *others = ensembles
    blend = first.blend
    clusters = sample.clusters
    if not others or any(each.blend is not blend for each in others) or (by_row and blend.level == "cluster"):
        predict = Ensemble.predict_rows if by_row else Ensemble.predict_clusters
        return np.array(
            [predict(each, sample.covariates, clusters, override, sample.units) for each in ensembles]
        )
    sample = replace(sample, covariates=first.effects.fill(sample.covariates, clusters))
    blended = np.zeros((len(clusters.weights), len(ensembles)), order="F")
    for name, weight in zip(first.fits, blend.weights, strict=True):
        if weight:
            fits = [each.fits[name] for each in ensembles]
            blended += weight * blend.clip(predict_each(fits, sample, override))
    return (blended.clip(*blend.limits) if by_row else blend.means(blended, clusters)).T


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
        fitted.fits,
        blend,
        candidate_risks,
        levels,
        fitted.failures,
        warnings + remarks,
        warnings,
        fitted.effects,
    )
    return ensemble, fitted
