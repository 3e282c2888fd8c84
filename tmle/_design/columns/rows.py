"""`Rows`: a study's rows, with the independent units and the wholes that are exposed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from superlearner_h._reading import Ids

from .allocation import Groups
from .arms import Arms
from .membership import crossed, lies_within, per_cluster
from .outcomes import Outcome

_BY_DESIGN = (
    " If it varies by design, give {}exposure_level='individual' (--exposure-level) for each person's own."
)
_BY_PERIOD = "period= (--period) for a stepped wedge or a crossover, or "


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of `frame` that are `analyzed`, with an entry for each in the other arrays.

    `baseline` is the mean outcome of a row's cluster at baseline. `layout` is all clusters × all periods,
    with each one's arm, -1 at baseline, and NaN where it has no row.
    """

    frame: pd.DataFrame
    analyzed: Array
    arms: Arms
    exposure: Array
    outcome: Outcome
    weights: Array
    clusters: Ids
    blocks: Ids | None
    strata: Ids | None
    periods: Ids | None
    is_individual: bool
    baseline: Array | None
    layout: pd.DataFrame | None
    notes: list[str]

    def keep(self, kept: Array, notes: list[str]) -> "Rows":
        """Keep those of the analyzed rows that are marked."""
        analyzed = self.analyzed.copy()
        analyzed[self.analyzed] = kept
        return replace(
            self,
            analyzed=analyzed,
            exposure=self.exposure[kept],
            outcome=self.outcome.take(kept),
            weights=self.weights[kept],
            clusters=self.clusters.take(kept),
            blocks=self.blocks and self.blocks.take(kept),
            strata=self.strata and self.strata.take(kept),
            periods=self.periods and self.periods.take(kept),
            baseline=None if self.baseline is None else self.baseline[kept],
            notes=notes,
        )

    @property
    def units(self) -> Ids:
        """The independent units."""
        return self.blocks or self.clusters

    @cached_property
    def homes(self) -> Ids:
        """The clusters in each period: a row's context, and what counts equally by default."""
        return crossed(self.clusters, self.periods)

    @cached_property
    def wholes(self) -> Ids:
        """What is exposed as a whole. From here on, these are called the clusters."""
        if self.is_individual:
            return Ids(np.arange(len(self.exposure)), self.frame.index[self.analyzed], {}, [])
        return self.homes

    @property
    def whole_arms(self) -> Array:
        """Each whole's arm."""
        names = pd.Index(self.arms.names, name=", ".join(map(str, self.arms.levels.names)))
        other = _BY_DESIGN.format("" if self.periods else _BY_PERIOD)
        return per_cluster(self.exposure, names, self.wholes, "exposure", other)

    @cached_property
    def cells(self) -> Ids | None:
        """The periods, within any strata; or the strata alone."""
        return crossed(self.periods, self.strata) if self.periods else self.strata

    @cached_property
    def groups(self) -> Groups | None:
        """Those within which the arms were shared out.

        With periods, blocks serve if no cluster ever switches, or if they have every arm in each period.
        """

        def of(ids: Ids, noun: str, plural: str) -> Groups:
            return Groups(noun, plural, per_cluster(ids.codes, ids.names, self.wholes, noun), ids.names)

        if self.blocks is not None:
            blocks = of(crossed(self.blocks, self.periods), "block", "blocks")
            arms = replace(self.clusters, codes=self.exposure, names=pd.Index(self.arms.names))
            stays = self.periods is None or lies_within(self.clusters, arms)
            if stays or blocks.shares(self.whole_arms, len(self.arms)).all():
                return blocks
        if self.cells is None:
            return None
        return of(self.cells, "period", "periods") if self.periods else of(self.cells, "stratum", "strata")

    @cached_property
    def credited(self) -> Ids | None:
        """The cells that a variance takes credit for. Those within units need none: a unit's sum has it."""
        if self.cells is None or self.groups is None or self.groups.noun == "block":
            return None
        return None if lies_within(self.cells, self.units) else self.cells
