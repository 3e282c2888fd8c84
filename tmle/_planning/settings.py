"""What describes a planned trial, and the checks on it."""

import math
import numbers
from dataclasses import KW_ONLY, dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import special

from superlearner_h._support import InputError, check_choice, check_count, check_probability, shown

from .outcomes import Array, Incidence, Mean, Outcome, Risk
from .pilot import Pilot

_QUANTILES, _MOST_STEPS = 200, 100


def check_number(name: str, value: Any, low: float, high: float = math.inf, *, may_equal: str = "") -> None:
    """Refuse what is not a number between the limits. It `may_equal` the "low" or the "high" one."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    equals = is_number and ((value == low and "low" in may_equal) or (value == high and "high" in may_equal))
    if not (equals or (is_number and low < value < high)):
        lower = f"{'at least' if 'low' in may_equal else 'above'} {low:g}"
        upper = f" and {'at most' if 'high' in may_equal else 'below'} {high:g}" * (high < math.inf)
        raise InputError(f"{name} must be a number {lower}{upper}, and is {shown(value)}.")


@dataclass(frozen=True, repr=False)
class Settings:
    """The arguments of `Trial`."""

    clusters: int
    size: float
    _: KW_ONLY
    icc: float | None = None
    sd: float | None = None
    risk: float | None = None
    rate: float | None = None
    k: float | None = None
    size_cv: float = 0
    explained: tuple[float, float] = (0, 0)
    share: float = 0.5
    steps: int | None = None
    analysis: str = "average"
    autocorrelation: float = 1
    alpha: float = 0.05
    matching: float | None = None
    loss: float = 0
    pilot: Pilot | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        check_count("clusters", self.clusters, 4)
        check_number("size", self.size, 0 if self.rate else 1, may_equal="" if self.rate else "low")
        check_number("size_cv", self.size_cv, 0, 5, may_equal="low")
        check_number("loss", self.loss, 0, 1, may_equal="low")
        check_probability("alpha", self.alpha)
        check_probability("share", self.share)
        if np.shape(self.explained) != (2,):
            raise InputError(
                "explained is two shares: of the variance between clusters, and of that within them, such as "
                f"(0.5, 0.2). It is {shown(self.explained)}."
            )
        object.__setattr__(self, "explained", tuple(self.explained))
        for share in self.explained:
            check_number("Each share of explained", share, 0, 1, may_equal="low")
        self._check_outcome()
        self._check_design()

    def _check_outcome(self) -> None:
        if sum(each is not None for each in (self.sd, self.risk, self.rate)) != 1:
            raise InputError(
                "Describe the outcome under control with exactly one of sd, risk and rate. For an effect in "
                "standard deviations, give sd=1."
            )
        needed, other = ("icc", "k") if self.rate is None else ("k", "icc")
        if getattr(self, needed) is None or getattr(self, other) is not None:
            raise InputError(
                f"Say how alike a cluster's people are with {needed}, and not {other}: a mean or a risk "
                "takes the intracluster correlation, icc, and a rate the coefficient of variation of the "
                "clusters' rates, k. A risk's k amounts to an icc of k² × risk / (1 − risk)."
            )
        check_number(needed, getattr(self, needed), 0, 1 if needed == "icc" else math.inf, may_equal="low")
        for name, high in (("sd", math.inf), ("risk", 1), ("rate", math.inf)):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), 0, high)
        if self.rate is not None and self.explained[1]:
            raise InputError("A rate's variance within clusters is Poisson noise. Give explained=(share, 0).")

    def _check_design(self) -> None:
        check_number("autocorrelation", self.autocorrelation, 0, 1, may_equal="low high")
        check_choice("analysis", self.analysis, ["average", "constant"])
        if self.matching is not None:
            check_number("matching", self.matching, 0, 1, may_equal="low")
            if self.share != 0.5 or self.clusters % 2 or self.steps is not None:
                raise InputError("Matched pairs need an even number of clusters, share=0.5, and no steps.")
        if self.steps is None:
            if self.autocorrelation != 1:
                raise InputError("autocorrelation is that of a stepped wedge's periods. Give steps too.")
            if self.analysis != "average":
                raise InputError("analysis is that of a stepped wedge. Give steps too.")
            if min(arms_of(self)) < 2:
                raise InputError(
                    f"With {self.clusters} clusters and share={self.share:g}, an arm has fewer than 2, so no "
                    "variance can be estimated. Add clusters."
                )
            return
        check_count("steps", self.steps, 2)
        if self.steps > min(self.clusters, _MOST_STEPS) or self.share != 0.5:
            raise InputError(
                "A stepped wedge needs a cluster for each of its steps, of which there may be "
                f"{_MOST_STEPS}, and has no share. It has {self.clusters} clusters, {self.steps} steps and "
                f"share={self.share:g}."
            )


def outcome_of(trial: Settings) -> Outcome:
    """Return the kind of outcome."""
    if trial.rate is not None:
        return Incidence(trial.rate, trial.k or 0, trial.pilot.dispersion if trial.pilot else 1)
    return Risk(trial.risk, trial.icc or 0) if trial.risk is not None else Mean(trial.sd or 0, trial.icc or 0)


def residual_autocorrelation(trial: Settings) -> float:
    """Return that of the levels net of covariates, which explain a part that lasts."""
    return max(trial.autocorrelation - trial.explained[0], 0) / (1 - trial.explained[0])


def arms_of(trial: Settings) -> tuple[int, int]:
    """Count the treated clusters, and the controls."""
    treated = math.floor(trial.clusters * trial.share + 0.5)
    return treated, trial.clusters - treated


def cluster_step(trial: Settings) -> int:
    """Return the least number of clusters that divides as the design asks."""
    if trial.steps is not None:
        return trial.steps
    ratio = Fraction(trial.share).limit_denominator(5)
    return ratio.denominator if abs(ratio - Fraction(trial.share)) < 0.005 else 1


def relative_sizes(trial: Settings) -> Array:
    """Return equally likely multiples of the mean size: the pilot's, or a log-normal's quantiles."""
    if trial.pilot is not None and trial.size_cv == trial.pilot.size_cv:
        return trial.pilot.sizes / trial.pilot.sizes.mean()
    scores = special.ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    sizes = np.exp(np.sqrt(np.log1p(trial.size_cv**2)) * scores / scores.std())
    return sizes / sizes.mean()


def inverse_sizes(trial: Settings) -> Array:
    """Return equally likely values of 1 over the size that is followed up. People come whole."""
    sizes = trial.size * relative_sizes(trial)
    if trial.rate is not None:
        return 1 / (sizes * (1 - trial.loss))
    lower = np.maximum(np.floor(sizes), 1)
    above = np.maximum(sizes - lower, 0)
    return (1 - above) * _inverse_stayers(lower, trial.loss) + above * _inverse_stayers(lower + 1, trial.loss)


def _inverse_stayers(sizes: Array, loss: float) -> Array:
    """Approximate the mean of 1 over a binomial count (Grab and Savage, 1954)."""
    return 1 / np.maximum((sizes + 1) * (1 - loss) - 1, np.maximum(sizes * (1 - loss) / 1.3, 1 - loss))
