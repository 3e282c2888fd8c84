"""The rows of the effects table, as functions of the arms' means, with their intervals and tests."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.special import logit, ndtr, ndtri, stdtr, stdtrit

from superlearner_h._data import Array
from tmle._design import Arms, Scale

COLUMNS = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]


def _identity(mean: Array) -> Array:
    return mean


def _log_slope(mean: Array) -> Array:
    return 1 / mean


def _logit_slope(mean: Array) -> Array:
    return 1 / (mean * (1 - mean))


@dataclass(frozen=True)
class Link:
    """The scale on which means are compared. But for the identity, a contrast is reported exponentiated."""

    of: Callable[[Array], Array]
    slope: Callable[[Array], Array]


_IDENTITY = Link(_identity, np.ones_like)
LINKS = {"difference": _IDENTITY, "ratio": Link(np.log, _log_slope), "odds_ratio": Link(logit, _logit_slope)}
MEANS = ("treated", "control")


@dataclass(frozen=True, eq=False)
class Contrast:
    """`signs` · link(`sides` · means): the row `kind` of the comparison `key`."""

    key: Hashable
    kind: str
    sides: Array
    signs: tuple[float, ...] = (1,)

    @property
    def link(self) -> Link:
        """The scale of inference."""
        return LINKS.get(self.kind, _IDENTITY)

    @property
    def is_ratio(self) -> bool:
        """Whether that scale is a logarithm."""
        return self.link is not _IDENTITY

    def value(self, means: Array) -> Array:
        """Evaluate on that scale. It is not finite where the contrast is undefined."""
        with np.errstate(all="ignore"):
            return np.dot(self.link.of(means @ self.sides.T), self.signs)

    def gradient(self, means: Array) -> Array:
        """Differentiate `value` in the means, where it is defined."""
        return (self.link.slope(self.sides @ means) * self.signs) @ self.sides


@dataclass(frozen=True, eq=False)
class Effects:
    """The contrasts of one estimate, and those that are `defined`. `scaled_means` is on our scale."""

    contrasts: list[Contrast]
    defined: list[Contrast]
    scaled_means: Array
    scale: Scale

    @classmethod
    def choose(
        cls, arms: Arms, scaled_means: Array, observed_means: Array, scale: Scale, ratios: bool
    ) -> "Effects":
        """Offer the ratio for an outcome that is never negative, and the odds ratio for a proportion."""
        wanted = (True, ratios and scale.nonnegative, ratios and scale.proportion)
        contrasts = []
        for each in arms.comparisons:
            if len(each.sides) == 2:
                contrasts += [Contrast(each.key, kind, each.sides[[side]]) for side, kind in enumerate(MEANS)]
            contrasts += [
                Contrast(each.key, kind, each.sides, each.signs) for kind in compress(LINKS, wanted)
            ]
        both = scale.low + scale.span * np.array([scaled_means, observed_means])
        defined = [each for each in contrasts if not each.is_ratio or np.isfinite(each.value(both)).all()]
        return cls(contrasts, defined, scaled_means, scale)

    def only(self, contrasts: list[Contrast]) -> "Effects":
        """Swap in other contrasts, which are defined."""
        return replace(self, contrasts=contrasts, defined=contrasts)

    @property
    def means(self) -> Array:
        """The arms' means, on the user's scale."""
        return self.scale.low + self.scale.span * self.scaled_means

    def places(self, kind: str) -> list[int]:
        """Find the contrasts of one kind among the `defined`."""
        return [place for place, each in enumerate(self.defined) if each.kind == kind]

    def values(self, scaled_means: Array) -> Array:
        """Evaluate each defined contrast, along the last axis."""
        means = self.scale.low + self.scale.span * scaled_means
        return np.stack([each.value(means) for each in self.defined], axis=-1)

    @property
    def gradients(self) -> Array:
        """The derivatives in the scaled means, arms × defined contrasts."""
        return self.scale.span * np.array([each.gradient(self.means) for each in self.defined]).T

    def table(self, rows: Array) -> Array:
        """Lay out the defined contrasts' `wald` rows. A mean is not tested, and what is undefined is NaN."""
        table = np.full((len(self.contrasts), len(COLUMNS)), np.nan)
        for contrast, row in zip(self.defined, rows, strict=True):
            if contrast.is_ratio:
                with np.errstate(over="ignore"):
                    row[[0, 2, 3]] = np.exp(row[[0, 2, 3]])
            if contrast.kind in MEANS:
                row[4] = np.nan
            table[self.contrasts.index(contrast)] = row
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
