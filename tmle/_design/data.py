"""A study as arrays, which can be resampled."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from superlearner_h._data import Array, Sample
from superlearner_h._ensemble import balanced_folds

# The exposure is the first encoded column, so that no fit ever drops it as collinear.
EXPOSURE = 0
ARMS = ["treated", "control"]


@dataclass(frozen=True, eq=False)
class StudyData:
    """The outcome's sample, on the scale [0, 1], and each cluster's exposure.

    `observed` marks the rows with an outcome, and is None when all have one. Where blocks differ in
    their design score, `score_columns` names its two columns: the score, and its log-odds.
    """

    sample: Sample
    exposure: Array
    observed: Array | None = None
    post_baseline: tuple[Hashable, ...] = ()
    score_columns: tuple[Hashable, ...] = ()

    @cached_property
    def score(self) -> Array | None:
        """Each cluster's design score, or None if all have the same."""
        if not self.score_columns:
            return None
        covariates = self.sample.covariates
        return covariates.means[:, covariates.positions[self.score_columns[0]][0]]

    @cached_property
    def exposure_sample(self) -> Sample:
        """The sample of the propensity score, in which a logistic model can reproduce the design score."""
        exposure = self.sample.clusters.spread(self.exposure)
        return replace(self.sample, outcome=exposure, required=self.score_columns[1:])

    @cached_property
    def n_units(self) -> int:
        """The number of independent units."""
        return int(self.sample.units.max()) + 1

    @cached_property
    def seen(self) -> Array:
        """The rows with an outcome, as a mask even when all have one."""
        return np.ones(len(self.sample.outcome), dtype=bool) if self.observed is None else self.observed

    @cached_property
    def seen_counts(self) -> Array:
        """Each cluster's number of observed outcomes."""
        return self.sample.clusters.sum(self.seen * 1)

    @cached_property
    def observed_means(self) -> Array:
        """Each arm's plain mean of the outcomes that were observed."""
        return np.array([arm.mean() for arm in self._observed_outcomes()])

    @cached_property
    def rarest_outcome(self) -> int | None:
        """The fewest events or non-events in an arm, or None if the outcome is not binary."""
        arms = self._observed_outcomes()
        if not all(((arm == 0) | (arm == 1)).all() for arm in arms):
            return None
        return min(int(min(arm.sum(), (1 - arm).sum())) for arm in arms)

    def _observed_outcomes(self) -> list[Array]:
        return [self.sample.outcome[self.sample.clusters.spread(arm) & self.seen] for arm in self.arm_masks()]

    def folds(self, count: int | None, seed: int, repeat: int = 0) -> Array:
        """Return a fold per cluster, balanced on the exposure and the outcome."""
        return balanced_folds(self.sample, count, seed, self.exposure, repeat)

    def take(self, clusters: Array) -> "StudyData":
        """Keep the given clusters, which may repeat."""
        observed = None if self.observed is None else self.observed[self.sample.clusters.rows(clusters)]
        return replace(
            self, sample=self.sample.take(clusters), exposure=self.exposure[clusters], observed=observed
        )

    def arm_masks(self) -> Array:
        """Mark the exposed clusters, then the controls."""
        return np.array([self.exposure == 1, self.exposure == 0])
