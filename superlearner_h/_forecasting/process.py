"""A Gaussian process in time, around a drift that all series share: universal kriging of each series."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from superlearner_h._data import Array

from .series import Series

# A series is predicted from at most so many entries, the nearest in time.
WINDOW = 32
# Limits on windows × entries²: for estimating the variances, and for what is in memory at once.
_MOST_STUDIED, _MOST_HELD = 60_000, 1_000_000
_STEPS, _DAMPING = 10, 0.7
_JITTER = 1e-10


@dataclass(frozen=True, eq=False)
class Process:
    """The `variances` of the parts in `_kernels`, and last of a row's noise. The mean is a `line` in time.

    `step` is the usual gap between a series' times, and `span` the usual length of a window. Values are in
    multiples of `unit`.
    """

    variances: Array
    line: Array
    origin: float
    step: float
    span: float
    unit: float

    @classmethod
    def fit(cls, series: Series, values: Array) -> "Process":
        """Maximize the likelihood of the latest windows, by Fisher scoring with no variance below zero."""
        entries, live = _latest_windows(series, _MOST_STUDIED)
        times, within = series.times[entries], np.diff(series.owners) == 0
        spans, unit = np.ptp(times, axis=1), float(np.std(values)) or 1.0
        change = np.mean(np.diff(values / unit)[within] ** 2) + _JITTER
        variances = np.array([1, *[change] * 6, change * np.median(series.precisions)]) / 4
        scales = float(np.median(np.diff(series.times)[within])), float(np.median(spans[spans > 0])), unit
        process = cls(variances, np.zeros(2), float(series.times.max()), *scales)
        parts = process.parts(series, entries, live)
        for _ in range(_STEPS):
            inverses = _inverse(parts, variances, live)
            residuals = process.least_squares(inverses, times, values[entries] / unit, live)[1]
            pulls, products = np.einsum("jab,jb->ja", inverses, residuals), inverses @ parts
            found = np.tensordot(parts, pulls[:, :, None] * pulls[:, None], 3)
            information = np.tensordot(products, products, ([1, 2, 3], [1, 3, 2]))
            variances = variances + _DAMPING * (_nonnegative(information, found) - variances)
        if np.ptp(series.precisions) == 0:  # a shock to one time then cannot be told from its rows' noise
            both = variances[1] + variances[-1] / series.precisions[0]
            variances[[1, -1]] = (0, both) if series.precisions[0] <= 1 + 1e-9 else (both, 0)
        return replace(process, variances=variances).redrawn(series, values)

    def redrawn(self, series: Series, values: Array) -> "Process":
        """Keep the variances, and fit the line to these series by generalized least squares."""
        entries, live = _latest_windows(series, _MOST_HELD)
        inverses = _inverse(self.parts(series, entries, live), self.variances, live)
        line = self.least_squares(inverses, series.times[entries], values[entries] / self.unit, live)[0]
        return replace(self, line=line)

    @property
    def noise(self) -> float:
        """The variance of one row around its series."""
        return float((self.variances[-1] + _JITTER) * self.unit**2)

    def predict(self, series: Series, values: Array, owners: Array, times: Array) -> tuple[Array, Array]:
        """Return the posterior mean and variance of each owner's series at each time."""
        lengths, ends = series.lengths, series.ends
        width = min(WINDOW, lengths.max())
        stops = np.minimum(series.positions(owners, times) + width // 2, ends[owners])
        stops = np.maximum(stops, np.minimum(ends - lengths + width, ends)[owners])
        residuals = values / self.unit - self._trend(series.times) @ self.line
        means, variances = self._trend(times) @ self.line, np.empty(len(times))
        for rows in np.array_split(np.argsort(stops, kind="stable"), 1 + len(stops) * width**2 // _MOST_HELD):
            distinct, windows = np.unique(stops[rows], return_inverse=True)
            entries, live = _windows(series, distinct, width)
            inverses = _inverse(self.parts(series, entries, live), self.variances, live)
            middles = _middles(series, entries)[windows]
            new, old = times[rows, None] - middles, series.times[entries][windows] - middles
            covariances, own = (
                np.tensordot(self.variances[:-1], self._kernels(new, each), 1) for each in (old, new)
            )
            covariances *= live[windows]
            shares = np.einsum("iab,ib->ia", inverses[windows], covariances)
            means[rows] += np.einsum("ia,ia->i", shares, residuals[entries][windows])
            variances[rows] = own[:, 0] - np.einsum("ia,ia->i", shares, covariances)
        return means * self.unit, np.maximum(variances, 0) * self.unit**2

    def _kernels(self, first: Array, second: Array) -> Array:
        """Return the parts' covariances between times, which count from the middle of their window.

        They are a level, a shock to one time, a passing walk (Ornstein-Uhlenbeck), a lasting walk (Brownian),
        a passing and a lasting trend (Matérn 3/2), and a slope. The lasting parts are 0 in the middle.
        """
        gaps, brief = np.abs(first - second), np.sqrt(self.step * self.span)
        gap, one, other = (np.abs(each) / self.span for each in (gaps, first, second))
        walks = [np.exp(-gaps / brief), one + other - gap]
        trends = [_matern(gaps / brief), 30 * (1 + _matern(gap / 2) - _matern(one / 2) - _matern(other / 2))]
        return np.array([np.ones(gaps.shape), gaps == 0, *walks, *trends, first * second / self.span**2])

    def parts(self, series: Series, entries: Array, live: Array) -> Array:
        """Return parts × windows × entries × entries, with zeros where a window is padded."""
        times = series.times[entries] - _middles(series, entries)
        noise = np.eye(entries.shape[1]) / series.precisions[entries][:, None]
        parts = np.concatenate([self._kernels(times[:, :, None], times[:, None]), noise[None]])
        return parts * (live[:, :, None] & live[:, None])

    def _trend(self, times: Array) -> Array:
        return np.stack([np.ones(times.shape), (times - self.origin) / self.span], axis=-1)

    def least_squares(self, inverses: Array, times: Array, values: Array, live: Array) -> tuple[Array, Array]:
        """Return the line and its residuals. Series that were all seen at one time give it no slope."""
        trend = self._trend(times) * live[:, :, None] * (1, np.ptp(times) > 0)
        weighted = (inverses @ trend).reshape(-1, 2)
        line = np.linalg.lstsq(weighted.T @ trend.reshape(-1, 2), weighted.T @ values.ravel())[0]
        return line, (values - trend @ line) * live


def _matern(distances: Array) -> Array:
    return (1 + distances) * np.exp(-distances)


def _middles(series: Series, entries: Array) -> Array:
    return (series.times[entries[:, :1]] + series.times[entries[:, -1:]]) / 2


def _windows(series: Series, stops: Array, width: int) -> tuple[Array, Array]:
    """Return the `width` entries before each stop, and which of them count. The others repeat the first."""
    firsts = (series.ends - series.lengths)[series.owners[stops - 1], None]
    entries = stops[:, None] + np.arange(-width, 0)
    return np.maximum(entries, firsts), entries >= firsts


def _latest_windows(series: Series, cells: int) -> tuple[Array, Array]:
    """Take the series evenly if they are many, and then those of several entries alone."""
    lengths, stops = series.lengths, series.ends
    width = min(WINDOW, lengths.max())
    if len(stops) * width**2 > cells and width > 1:
        stops = stops[lengths > 1]
    return _windows(series, stops[:: 1 + len(stops) * width**2 // cells], width)


def _inverse(parts: Array, variances: Array, live: Array) -> Array:
    diagonal = np.where(live, _JITTER * (1 + variances.sum()), 1)
    return np.linalg.inv(np.tensordot(variances, parts, 1) + diagonal[:, None] * np.eye(live.shape[1]))


def _nonnegative(matrix: Array, vector: Array) -> Array:
    """Minimize x'Ax / 2 − b'x over x ≥ 0. A slight ridge shares out what parts that look alike explain."""
    roots = np.sqrt(matrix.diagonal())
    factor = np.linalg.cholesky((matrix + matrix.T) / 2 / np.outer(roots, roots) + 1e-6 * np.eye(len(roots)))
    return nnls(factor.T, np.linalg.solve(factor, vector / roots))[0] / roots
