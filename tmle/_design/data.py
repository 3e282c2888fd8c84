"""A study as arrays, which can be resampled."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from superlearner_h._data import Array, Clusters, Sample
from superlearner_h._ensemble import Override, balanced_folds

from .columns import Family, FollowUp


@dataclass(frozen=True, eq=False)
class Strata:
    """Each cluster's stratum, and that stratum's share in each arm, which a resample keeps."""

    codes: Array
    shares: Array

    def take(self, clusters: Array) -> "Strata":
        """Keep the given clusters."""
        return Strata(np.unique(self.codes[clusters], return_inverse=True)[1], self.shares[clusters])


@dataclass(frozen=True, eq=False)
class StudyData:
    """The outcome's sample, on the scale of its `family`, and each cluster's arm. The control is last.

    A cluster here is what is exposed as a whole, and `owners` numbers the user's clusters that these lie in.
    The first encoded columns are the exposure's, so that no fit drops them as collinear, and `codes` has
    their values in each arm. `observed` marks the rows with an outcome, and is None when all have one.
    With `follow_up`, the outcomes of censored rows are only stand-ins.
    `strata` may be periods too, and learners get both as `strata_columns`. Where clusters differ in their
    design `score`, they get it as `score_columns`, and each step of the propensity score as one of
    `odds_columns`.
    """

    sample: Sample
    owners: Array
    exposure: Array
    codes: Array
    family: Family
    observed: Array | None = None
    follow_up: FollowUp | None = None
    post_baseline: tuple[Hashable, ...] = ()
    strata: Strata | None = None
    strata_columns: tuple[Hashable, ...] = ()
    score: Array | None = None
    score_columns: tuple[Hashable, ...] = ()
    odds_columns: tuple[Hashable, ...] = ()

    @property
    def n_arms(self) -> int:
        """The number of arms."""
        return len(self.codes)

    @property
    def overrides(self) -> list[Override]:
        """What puts every row in each arm."""
        return [dict(enumerate(row)) for row in self.codes]

    @cached_property
    def exposure_samples(self) -> list[Sample]:
        """The propensity score's samples: of each arm but the last, among it and the later ones."""
        clusters, samples = self.sample.clusters, []
        exposure = clusters.spread(self.exposure)
        for step in range(self.n_arms - 1):
            left = Clusters(clusters.sizes, clusters.weights * (exposure >= step)) if step else clusters
            required = self.odds_columns[step : step + 1]
            samples.append(
                replace(self.sample, clusters=left, outcome=(exposure == step) * 1.0, required=required)
            )
        return samples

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
        return np.array([arm.mean() for arm in self.observed_outcomes()])

    def observed_outcomes(self) -> list[Array]:
        """Return each arm's outcomes that were observed."""
        return [self.sample.outcome[self.sample.clusters.spread(arm) & self.seen] for arm in self.arm_masks()]

    def folds(self, count: int | None, seed: int, repeat: int = 0) -> Array:
        """Return a fold per cluster, balanced on the strata, the arms and the outcome."""
        cells = self.exposure if self.n_arms > 2 else None
        if self.strata is not None:
            cells = self.strata.codes * self.n_arms + self.exposure
        return balanced_folds(self.sample, count, seed, (self.exposure == 0) * 1.0, repeat, cells)

    def take(self, clusters: Array) -> "StudyData":
        """Keep the given clusters, which may repeat."""
        rows = self.sample.clusters.rows(clusters)
        return replace(
            self,
            sample=self.sample.take(clusters),
            follow_up=self.follow_up and self.follow_up.take(rows),
            owners=self.owners[clusters],
            exposure=self.exposure[clusters],
            observed=None if self.observed is None else self.observed[rows],
            strata=self.strata and self.strata.take(clusters),
            score=None if self.score is None else self.score[clusters],
        )

    def arm_masks(self) -> Array:
        """Mark each arm's clusters."""
        return self.exposure == np.arange(self.n_arms)[:, None]
