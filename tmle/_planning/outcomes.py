"""The kinds of outcome that a trial is planned for: their variances, and how to draw them.

Each is drawn from normal latent variables. `latent` gives the variance on that scale which amounts to a
given variance of the expected outcome.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

Array = NDArray[Any]


@dataclass(frozen=True)
class Mean:
    """A normal outcome, whose mean under control is 0."""

    sd: float
    icc: float
    control, limits, noun = 0.0, (-np.inf, np.inf), "mean"

    def variances(self, effect: float) -> tuple[float, float]:
        """Return those between clusters and within them, in an arm with this effect."""
        return self.icc * self.sd**2, (1 - self.icc) * self.sd**2

    def latent(self, effect: float, variance: float) -> float:
        return variance

    def skewness(self, effect: float) -> tuple[float, float]:
        """Return that of the clusters' levels, and of one person."""
        return 0, 0

    def draw(
        self,
        effect: float,
        signal: Array,
        variance: float,
        errors: Array,
        sizes: Array,
        rng: np.random.Generator,
    ) -> Array:
        """Draw each row, from a `signal` of that latent `variance`, and standardized `errors`."""
        return effect + signal + np.sqrt(max(self.sd**2 - variance, 0)) * errors


@dataclass(frozen=True)
class Risk:
    """A binary outcome, from a probit model with the same ICC in both arms."""

    control: float
    icc: float
    limits, noun = (0.0, 1.0), "risk"

    def variances(self, effect: float) -> tuple[float, float]:
        total = (self.control + effect) * (1 - self.control - effect)
        return self.icc * total, (1 - self.icc) * total

    def latent(self, effect: float, variance: float) -> float:
        risk = self.control + effect

        def excess(correlation: float) -> float:  # Owen's T gives the bivariate normal's orthant
            slope = np.sqrt((1 - correlation) / (1 + correlation))
            return risk * (1 - risk) - 2 * special.owens_t(special.ndtri(risk), slope) - variance

        return optimize.brentq(excess, 0, 1) if variance > 1e-12 else 0

    def skewness(self, effect: float) -> tuple[float, float]:
        risk = self.control + effect
        own = (1 - 2 * risk) / np.sqrt(risk * (1 - risk))
        return 2 * own * np.sqrt(self.icc) / (1 + self.icc), own  # a beta distribution's, and Bernoulli's

    def draw(
        self,
        effect: float,
        signal: Array,
        variance: float,
        errors: Array,
        sizes: Array,
        rng: np.random.Generator,
    ) -> Array:
        noise = rng.normal(0, np.sqrt(max(1 - variance, 0)), len(signal))
        return (signal + noise > -special.ndtri(self.control + effect)) * 1.0


@dataclass(frozen=True)
class Incidence:
    """Poisson counts, at a rate that is log-normal between clusters, with the same `k` in both arms.

    With a `dispersion` above 1, counts within a cluster are negative binomial, with so many times the
    variance.
    """

    control: float
    k: float
    dispersion: float
    limits, noun = (0.0, np.inf), "rate"

    def variances(self, effect: float) -> tuple[float, float]:
        return (self.k * (self.control + effect)) ** 2, self.dispersion * (self.control + effect)

    def latent(self, effect: float, variance: float) -> float:
        return float(np.log1p(variance / (self.control + effect) ** 2))

    def skewness(self, effect: float) -> tuple[float, float]:
        return self.k * (3 + self.k**2), (2 * self.dispersion - 1) / np.sqrt(self.variances(effect)[1])

    def draw(
        self,
        effect: float,
        signal: Array,
        variance: float,
        errors: Array,
        sizes: Array,
        rng: np.random.Generator,
    ) -> Array:
        means, extra = sizes * (self.control + effect) * np.exp(signal - variance / 2), self.dispersion - 1
        return rng.poisson(rng.gamma(means / extra, extra) if extra else means) * 1.0


Outcome = Mean | Risk | Incidence
