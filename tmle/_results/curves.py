"""Each arm's risk over time, by Aalen and Johansen's estimator, with a band that allows for the clusters.

Without a competing event it is Kaplan and Meier's. The band's variance is the infinitesimal jackknife over
the independent units.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from superlearner_h._data import Array
from tmle._design import Design, Exit, FollowUp

_MOST_POINTS, _LEAST_POINTS, _MOST_CELLS = 500, 50, 2_000_000
_TICKS = 5


@dataclass(frozen=True, eq=False)
class Curve:
    """`steps` has the `risk`, its pointwise limits and the rows `at_risk`, by time. `ticks` are a few."""

    steps: pd.DataFrame
    ticks: Array

    @property
    def at_ticks(self) -> pd.DataFrame:
        """The steps at those times."""
        return self.steps.loc[self.ticks]


def risk_curves(design: Design, confidence: float) -> list[Curve]:
    """Return a curve for each arm, or none if the outcome is not a time to an event."""
    data, curves = design.data, []
    if data.follow_up is None:
        return []
    ticks = np.linspace(0, data.follow_up.horizon, _TICKS)
    weights = data.assignments.weights
    if data.score is not None:  # as the arms are compared within strata or periods
        weights = weights / data.assignments.spread(data.score[np.arange(len(data.score)), data.exposure])
    for rows in map(data.assignments.spread, data.arm_masks()):
        follow_up = data.follow_up.take(rows)
        units = pd.factorize(data.assignments.spread(data.sample.units)[rows])[0]
        count, times = units.max() + 1, np.unique([0, *follow_up.times[follow_up.exits == Exit.EVENT]])
        points = np.clip(_MOST_CELLS // count, _LEAST_POINTS, _MOST_POINTS)
        times = np.union1d(times[np.linspace(0, len(times) - 1, points).round().astype(int)], ticks)
        risks, influence = _incidence(follow_up, weights[rows], units, times)
        errors = np.linalg.norm(influence, axis=0) * np.sqrt(count / max(count - 1, 1))
        # On the log-odds scale, the limits stay between 0 and 1.
        half = special.stdtrit(max(count - 1, 1), (1 + confidence) / 2) * errors
        half /= np.maximum(risks * (1 - risks), 1e-9)
        lower, upper = (special.expit(special.logit(risks) + each) for each in (-half, half))
        at_risk = len(units) - np.searchsorted(np.sort(follow_up.times), times)
        steps = {"risk": risks, "ci_lower": lower, "ci_upper": upper, "at_risk": at_risk}
        curves.append(Curve(pd.DataFrame(steps, times), ticks))
    return curves


def _incidence(follow_up: FollowUp, weights: Array, units: Array, times: Array) -> tuple[Array, Array]:
    """Return the cumulative incidence at `times`, and units × times: its derivative in each unit's weight."""
    clock, places = np.unique(np.append(0, follow_up.times), return_inverse=True)
    places, event, ended = places[1:], follow_up.exits == Exit.EVENT, follow_up.events
    at_risk = np.bincount(places, weights)[::-1].cumsum()[::-1]
    own, either = (np.bincount(places, weights * each) / at_risk for each in (event, ended))
    free = np.append(1, np.cumprod(1 - either)[:-1])
    risks = np.cumsum(free * own).clip(0, 1)
    leverage = np.divide(1 / at_risk, 1 - either, out=np.zeros(len(clock)), where=either < 1 - 1e-12)

    now = np.searchsorted(clock, times, side="right") - 1
    cells = units * len(times) + np.searchsorted(times, follow_up.times)

    def of_those_gone(values: Array) -> Array:
        return (
            np.bincount(cells, weights * values, (units.max() + 1) * len(times))
            .reshape(-1, len(times))
            .cumsum(axis=1)
        )

    staying = np.bincount(units, weights)[:, None] - of_those_gone(np.ones(len(weights)))

    def martingale(factors: Array, jumps: Array, hazards: Array) -> Array:
        """Integrate `factors` against each unit's events less their expected number."""
        expected = np.cumsum(factors * hazards)
        return of_those_gone(jumps * factors[places] - expected[places]) - staying * expected[now]

    influence = martingale(free / at_risk, event, own) + martingale(risks * leverage, ended, either)
    return risks[now], influence - risks[now] * martingale(leverage, ended, either)
