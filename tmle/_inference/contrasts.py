"""The rows of the effects table, as functions of the two means, with their intervals and tests."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logit, ndtr, ndtri, stdtr, stdtrit

from superlearner_h._data import Array
from tmle._design import Scale

COLUMNS = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]


def _identity(mean: Array) -> Array:
    return mean


def _log_slope(mean: Array) -> Array:
    return 1 / mean


def _logit_slope(mean: Array) -> Array:
    return 1 / (mean * (1 - mean))


@dataclass(frozen=True)
class Contrast:
    """`signs` · link(means). With a link other than the identity, it is reported exponentiated."""

    signs: tuple[int, int]
    link: Callable[[Array], Array] = _identity
    slope: Callable[[Array], Array] = np.ones_like

    def value(self, means: Array) -> Array:
        """Evaluate on the scale of inference. It is not finite where the contrast is undefined."""
        if self.link is _identity:
            return np.dot(means, self.signs)
        with np.errstate(all="ignore"):
            return np.dot(self.link(means), self.signs)

    def gradient(self, means: Array) -> Array:
        """Differentiate `value` in the two means, where it is defined."""
        return self.slope(means) * self.signs


_CONTRASTS = {
    "treated": Contrast((1, 0)),
    "control": Contrast((0, 1)),
    "difference": Contrast((1, -1)),
    "ratio": Contrast((1, -1), np.log, _log_slope),
    "odds_ratio": Contrast((1, -1), logit, _logit_slope),
}


@dataclass(frozen=True, eq=False)
class Effects:
    """The contrasts of one estimate. `scaled_means` is on [0, 1], and all else on the user's scale."""

    contrasts: dict[str, Contrast]
    undefined: frozenset[str]
    scaled_means: Array
    scale: Scale

    @classmethod
    def choose(cls, scaled_means: Array, observed_means: Array, scale: Scale, ratios: bool) -> "Effects":
        """Offer the ratio for an outcome that is never negative, and the odds ratio for a proportion."""
        wanted = {"ratio": ratios and scale.nonnegative, "odds_ratio": ratios and scale.proportion}
        contrasts = {name: contrast for name, contrast in _CONTRASTS.items() if wanted.get(name, True)}
        both = scale.low + scale.span * np.array([scaled_means, observed_means])
        undefined = frozenset(
            name for name in wanted if wanted[name] and not np.isfinite(contrasts[name].value(both)).all()
        )
        return cls(contrasts, undefined, scaled_means, scale)

    @property
    def defined(self) -> list[str]:
        """The names of the contrasts that can be estimated."""
        return [name for name in self.contrasts if name not in self.undefined]

    def values(self, scaled_means: Array) -> Array:
        """Evaluate each defined contrast, along the last axis."""
        means = self.scale.low + self.scale.span * scaled_means
        return np.stack([self.contrasts[name].value(means) for name in self.defined], axis=-1)

    @property
    def gradients(self) -> Array:
        """The derivatives in the scaled means, 2 × defined contrasts."""
        means = self.scale.low + self.scale.span * self.scaled_means
        return self.scale.span * np.array([self.contrasts[name].gradient(means) for name in self.defined]).T

    def table(self, errors: Array, df: Array, confidence: float, alternative: str) -> Array:
        """Return contrasts × `COLUMNS`. An arm's mean is not tested, and an undefined contrast is NaN."""
        rows = wald(self.values(self.scaled_means), errors, df, confidence, alternative)
        table = np.full((len(self.contrasts), len(COLUMNS)), np.nan)
        for name, row in zip(self.defined, rows, strict=True):
            contrast = self.contrasts[name]
            if contrast.link is not _identity:
                with np.errstate(over="ignore"):
                    row[[0, 2, 3]] = np.exp(row[[0, 2, 3]])
            if 0 in contrast.signs:
                row[4] = np.nan
            table[list(self.contrasts).index(name)] = row
        return table


def wald(estimates: Array, errors: Array, df: Array, confidence: float, alternative: str) -> Array:
    """Return estimates × `COLUMNS`, with Student's t, or the normal where `df` is infinite."""
    level, normal = (1 + confidence) / 2, np.isinf(df)
    half = errors * np.where(normal, ndtri(level), stdtrit(df, level))
    with np.errstate(all="ignore"):
        score = estimates / errors
    tail = {"two-sided": -np.abs(score), "less": score, "greater": -score}[alternative]
    p_values = np.where(normal, ndtr(tail), stdtr(df, tail)) * (2 if alternative == "two-sided" else 1)
    return np.column_stack([estimates, errors, estimates - half, estimates + half, p_values])
