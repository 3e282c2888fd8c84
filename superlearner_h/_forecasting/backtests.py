"""Fit a forecaster: its weights and its errors come from forecasting each series' own latest rows."""

from dataclasses import astuple, replace

import numpy as np

from superlearner_h._data import Array
from superlearner_h._ensemble import SquaredError, convex
from superlearner_h._intervals import Predicted
from superlearner_h._known import CarryOver, Prior, Training
from superlearner_h._support import InputError

from .forecaster import MEMBERS, Forecaster, Outlook, histories
from .process import WINDOW, Process
from .scale import Scale
from .series import Series

# The backtests hold out each series' last time, and these shares of its latest window.
_HELD_OUT = (1 / 6, 1 / 3, 1 / 2)
_MOST_SCORED = 50_000
# Backtests choose the weights that they score, and their few origins seldom show a break in the trends. So
# their variance is raised by a factor, and the pace of a series is taken to be unsure by a share of itself.
_OPTIMISM, _BREAK = 1.25, 0.45


def fit_forecaster(
    training: Training, prior: Prior, carry_over: CarryOver, feature: int
) -> tuple[Forecaster, Predicted]:
    """Also return the backtests' forecasts. `feature` is the time's encoded column."""
    forecaster, sample = _unweighted(training, feature, None), training.batch.sample
    parts = []
    for out in _held_out(training, forecaster):
        past, future = training.without(out), training.batch.keep_rows(out)
        known = past.known(prior, carry_over).predict(past.ensemble, future)
        earlier = _unweighted(past, feature, forecaster)
        outlook = earlier.outlook(past.ensemble, future, known.places[-1], known.rows)
        every = 1 + len(known.rows) // _MOST_SCORED
        parts.append([each[::every] for each in (np.flatnonzero(out), *astuple(outlook))])
    rows, *columns = map(np.concatenate, zip(*parts, strict=True))
    outlook = Outlook(*columns)
    tuned = _tuned(forecaster, outlook, sample.outcome[rows], sample.clusters.weights[rows])
    forecasts, variances, _ = tuned.blend(outlook)
    doubt = float(np.hypot(tuned.doubt, _BREAK * _pace(tuned.series)))
    wary = replace(tuned, inflation=_OPTIMISM * tuned.inflation, doubt=doubt)
    return wary, Predicted(rows, forecasts, np.sqrt(variances))


def _unweighted(training: Training, feature: int, like: Forecaster | None) -> Forecaster:
    """Take the histories from these rows. The scale and variances of `like` stay, and the drifts do not."""
    batch, places = training.batch, np.arange(len(training.batch.ids[-1]))
    sample, times = batch.sample, batch.sample.covariates.values[:, feature]
    if like is None:
        plain = Series.gather(
            sample.clusters.levels[-1].spread(places), times, batch.precisions, sample.outcome[:, None]
        )
        if plain.lengths.max() < 2:
            raise InputError(
                "Forecasts need rows at two or more times in some cluster or, with subcluster=, in some "
                "subcluster. If the time is the same throughout each, leave time= out."
            )
    scale = Scale.choose(plain, sample.outcome) if like is None else like.scale
    series = histories(training.ensemble, batch, places, feature, float(times.max()), scale)
    processes = [
        Process.fit(series, values) if like is None else like.processes[index].redrawn(series, values)
        for index, values in enumerate(series.values.T[1:])
    ]
    return Forecaster(feature, float(times.max()), scale, series, processes, np.zeros(len(MEMBERS)))


def _held_out(training: Training, forecaster: Forecaster) -> list[Array]:
    """Mark the rows of each backtest. Every series keeps its first time."""
    sample, series = training.batch.sample, forecaster.series
    owners = sample.clusters.levels[-1].spread(np.arange(len(series.lengths)))
    later = series.ends[owners] - series.positions(owners, sample.covariates.values[:, forecaster.feature])
    counts = np.ceil(np.outer((0, *_HELD_OUT), np.minimum(series.lengths, WINDOW)))
    counts = np.minimum(np.maximum(counts, 1), series.lengths - 1)
    distinct = {each.sum(): each for each in counts}
    return [later < each[owners] for each in distinct.values()]


def _tuned(forecaster: Forecaster, outlook: Outlook, outcome: Array, weights: Array) -> Forecaster:
    """Weigh the members, so that all horizons and sizes count alike. Then fit the errors' variance."""
    spreads = (outlook.signals[:, 0] + outlook.noises[:, 0]) * outlook.slopes**2
    blend = convex(outlook.members, outcome, weights * spreads.mean() / spreads, SquaredError())
    forecasts, variances, _ = replace(forecaster, weights=blend).blend(outlook)
    parts = np.column_stack([variances, (outlook.horizons * outlook.slopes) ** 2])
    squares = (outcome - forecasts) ** 2
    sizes = (weights @ squares + 1e-12 * weights @ variances) / (weights @ parts) / 2
    for _ in range(50):  # multiplicative updates of the normal likelihood, which stop short of a zero
        totals = parts @ sizes
        found, expected = (weights * squares / totals**2) @ parts, (weights / totals) @ parts
        sizes *= np.sqrt((found / expected).clip(0.8, 2))
    return replace(forecaster, weights=blend, inflation=float(sizes[0]), doubt=float(np.sqrt(sizes[1])))


def _pace(series: Series) -> float:
    """Return the root mean square of the scaled change per unit of time, in the latest windows."""
    lasts = series.ends - 1
    firsts = series.ends - np.minimum(series.lengths, WINDOW)
    changes, spans = (each[lasts] - each[firsts] for each in (series.values[:, 1], series.times))
    return float(np.linalg.norm(changes) / np.linalg.norm(spans))
