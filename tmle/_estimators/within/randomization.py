"""Fisher's randomization test, with the studentized least-squares estimate as its statistic.

The working covariance is estimated from the outcomes less the effect that is tested, so it never sees the
allocation, and the test is exact.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from superlearner_h._data import Array, chunks
from tmle._design import Allocations, Design
from tmle._inference import BlindFit, Randomized, invert

from .cells import Cells, sampling_weights
from .clock import HIDDEN
from .gls import Panel, Weighting
from .permuted import average_moments
from .reml import fit_reml
from .timing import check_determined, read_clock

_AT_ONCE = 2**20
# A limit is sought again under its own covariance, until it moves by this share of its distance.
_MOST_STEPS, _SETTLED = 6, 0.01


def randomize_sequences(
    allocate: Callable[[], tuple[Allocations, Array, Array]],
    design: Design,
    effect: str,
    learner: Any,
    seed: int,
    confidence: float,
    alternative: str,
) -> tuple[Allocations, Randomized]:
    """Test for no effect, and find each limit under the covariance that was estimated near it.

    `allocate` gives what `allowed_sequences` does, the same each time. The statistic is the `effect`
    "average" or "constant".
    """
    (trial, firsts, sizes), layout = allocate(), design.rows.layout
    assert layout.periods is not None
    clusters, periods, fit = (
        trial.data.clusters,
        layout.periods.codes[firsts],
        BlindFit.read(learner, trial.data, seed),
    )
    strata = layout.strata.codes[firsts] if layout.strata else 0 * firsts

    def spread(values: Array) -> Array:
        table = np.zeros((clusters.max() + 1, periods.max() + 1, *values.shape[1:]))
        table[clusters, periods] = values
        return table

    arms, (at_zero, warnings) = trial.data.exposure, fit.residuals(np.zeros(len(sizes)))
    by_cluster = np.unique(spread(strata).max(axis=1), return_inverse=True)[1]
    cells = Cells(design)
    places = cells.places[: periods.max() + 1]
    weights = sampling_weights(design, trial.data)
    if weights is not None:
        sizes = np.ones(len(sizes))
    panel = Panel(spread(at_zero), spread(sizes), by_cluster, places, fixed=False, weights=weights)
    full, partly = fit_reml(panel, spread(np.column_stack([arms == 0, arms > 1]) * 1.0)).coefficients
    slope = (arms == 0) + (arms > 1) * np.clip(partly / (full or 1), 0, 1)
    if fit.plan is not None:  # as in the other test, the learner's residuals are linear in the effect
        shift = np.copysign(max(abs(full), at_zero.std() / 10, 1e-6), full)
        at_effect, more = fit.residuals(shift * slope)
        slope, warnings = (at_zero - at_effect) / shift, list(dict.fromkeys(warnings + more))
    both = spread(np.column_stack([at_zero, slope]))
    moments: Callable[..., Array] = _constant_moments
    if effect == "average":
        moments = partial(average_moments, withdrawn=cells.withdrawn, unknown_starts=_unknown_starts(cells))

    def near(effect: float) -> Randomized:
        weighting = fit_reml(replace(panel, outcome=both @ [1, -effect]), both[..., :0]).weighting
        return invert(partial(moments, weighting, spread, both), allocate()[0], confidence, alternative)

    def limit(side: int) -> float:
        effect = found.limits[side]
        for _ in range(_MOST_STEPS):
            if not np.isfinite(effect):
                break
            effect, last = near(effect).limits[side], effect
            if abs(effect - last) < _SETTLED * abs(last - found.estimate):
                break
        return effect

    found = near(full)
    return trial, replace(found, p_value=near(0.0).p_value, limits=(limit(0), limit(1)), warnings=warnings)


def _unknown_starts(cells: Cells) -> Array:
    """Return the places after periods without rows, where the estimator knows no new switch's time."""
    clock = read_clock(cells, cells.panel(np.zeros(len(cells.clusters))))
    check_determined(cells, clock)
    is_unknown = (clock.times == HIDDEN).any(axis=0) & ~(clock.times == 1).any(axis=0)
    follows_gap = np.diff(cells.places, prepend=-1) > 1
    return cells.places[is_unknown & follows_gap]


def _constant_moments(
    weighting: Weighting, spread: Callable[[Array], Array], both: Array, allocations: Array
) -> Array:
    """Return 5 × allocations: the two columns' estimates, and their sandwich variances and covariance."""
    found, centered = [], weighting.center(both)
    for part in chunks(len(allocations), max(_AT_ONCE // both[..., 0].size, 1)):
        arms = allocations[part].T
        exposure = weighting.center(spread(arms == 0))
        residuals = [centered[..., [column]] for column in range(2)]
        if (arms > 1).any():  # a transition has a level of its own
            other = weighting.center(spread(arms > 1))
            weighted = weighting.precision @ other
            exposure, *residuals = (
                each - other * _slopes(weighted, other, each) for each in (exposure, *residuals)
            )
        weighted = weighting.precision @ exposure
        estimates = [_slopes(weighted, exposure, each) for each in residuals]
        information = np.maximum((weighted * exposure).sum(axis=(0, 1)), 1e-9)
        u, v = (
            (weighted * (each - exposure * slope)).sum(axis=1) / information
            for each, slope in zip(residuals, estimates, strict=True)
        )
        found.append([*estimates, (u * u).sum(axis=0), (u * v).sum(axis=0), (v * v).sum(axis=0)])
    return np.hstack(found)


def _slopes(weighted: Array, column: Array, outcome: Array) -> Array:
    return (weighted * outcome).sum(axis=(0, 1)) / np.maximum((weighted * column).sum(axis=(0, 1)), 1e-9)
