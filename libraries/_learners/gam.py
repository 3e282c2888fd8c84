"""A generalized additive model, fitted by pyGAM."""

import warnings
from typing import Any, Self

import numpy as np
from scipy.interpolate import BSpline
from sklearn.exceptions import ConvergenceWarning

from libraries._solvers import FAMILIES, Family, choose_family, moments
from superlearner_h._data import Array
from superlearner_h._support import check_count, collected_warnings

from .base import Learner, is_continuous, read_fit

_STEPS = 100
_DISTRIBUTIONS = {
    "gaussian": ("normal", "identity"),
    "binomial": ("binomial", "logit"),
    "poisson": ("poisson", "log"),
}


class GAM(Learner):
    """A penalized spline for each column of five or more values, and a line for the others.

    Args:
        n_splines: Cubic B-splines per smooth term.
        smoothing: The penalty on roughness (pyGAM's `lam`).
        family: As in `GLM`.
    """

    def __init__(self, n_splines: int = 10, smoothing: float = 10.0, family: str = "auto") -> None:
        self.n_splines = n_splines
        self.smoothing = smoothing
        self.family = family

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit with pyGAM, and keep the coefficients alone."""
        check_count("n_splines", self.n_splines, 4)
        X, y, weights, _ = read_fit(self, X, y, sample_weight)
        family = choose_family(self.family, y)
        self.family_ = family.name
        self.center_, self.scale_ = moments(X, weights)
        scaled = (X - self.center_) * self.scale_
        self.columns_ = np.flatnonzero(self.scale_) if np.ptp(y) else np.empty(0, dtype=int)
        self.smooth_ = np.array([is_continuous(X[:, column]) for column in self.columns_], dtype=bool)
        self.edges_ = np.array([scaled.min(axis=0), scaled.max(axis=0)]).T[self.columns_]
        mean = float(weights @ y / len(y))
        if not len(self.columns_):
            self.coef_ = np.array([family.link(mean)])
        elif family.linear:
            self.coef_ = y.std() * self._fit_pygam(
                scaled[:, self.columns_], (y - mean) / y.std(), weights, family
            )
            self.coef_[-1] += mean
        else:
            unit = family.unit(mean)
            self.coef_ = self._fit_pygam(scaled[:, self.columns_], y / unit, weights, family)
            self.coef_[-1] += np.log(unit)
        return self

    def _fit_pygam(self, X: Array, y: Array, weights: Array, family: Family) -> Array:
        import pygam

        class StopQuietly(pygam.callbacks.CallBack):
            """pyGAM prints when it runs out of steps. Stop it at the last one, and warn instead."""

            def on_loop_end(self, gam: Any, diff: float) -> None:
                if len(gam.logs_[str(self)]) == _STEPS - 1 and diff >= gam.tol:
                    gam.tol = np.inf

        terms = [
            pygam.s(index, n_splines=self.n_splines, lam=self.smoothing)
            if smooth
            else pygam.l(index, lam=0.1)
            for index, smooth in enumerate(self.smooth_)
        ]
        distribution, link = _DISTRIBUTIONS[family.name]
        model = pygam.GAM(
            pygam.terms.TermList(*terms),
            _STEPS,
            distribution=distribution,
            link=link,
            callbacks=[StopQuietly("stop")],
        )
        with collected_warnings(), np.errstate(all="ignore"):
            model.fit(X, y, weights=weights)
        if model.tol == np.inf:
            warnings.warn(f"GAM did not converge in {_STEPS} steps.", ConvergenceWarning, stacklevel=1)
        return np.array(model.coef_)

    def _check_stored(self) -> None:
        if len(self.coef_) != 1 + np.where(self.smooth_, self.n_splines, 1).sum() or self.n_splines > 100_000:
            raise ValueError("a GAM's coefficients do not match its terms")

    def _predict(self, X: Array) -> Array:
        scaled = (X - self.center_) * self.scale_
        linear, start = np.full(len(X), self.coef_[-1]), 0
        knots = np.arange(-3, self.n_splines + 1) / (self.n_splines - 3)
        for column, smooth, (low, high) in zip(self.columns_, self.smooth_, self.edges_, strict=True):
            if smooth:
                spline = BSpline(knots, self.coef_[start : start + self.n_splines], 3)
                position = (scaled[:, column] - low) / (high - low)
                inside = position.clip(0, 1)
                linear += spline(inside) + spline(inside, nu=1) * (position - inside)
            else:
                linear += self.coef_[start] * scaled[:, column]
            start += self.n_splines if smooth else 1
        return FAMILIES[self.family_].mean(linear)
