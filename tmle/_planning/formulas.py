"""The power of the default analysis, from the variance of its estimate and that of its standard error."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .outcomes import Array
from .settings import Settings, arms_of, inverse_sizes, outcome_of, residual_autocorrelation

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(48)
_TAILS, _WEIGHTS = special.ndtr(_NODES).clip(1e-15, 1 - 1e-15), _WEIGHTS / _WEIGHTS.sum()
# What an ensemble spends on covariates of clusters, and of people, in slopes. Both are from simulations.
_SLOPES = (1.3, 0.4)


@dataclass(frozen=True)
class Test:
    """A t test on `df` degrees of freedom, of an estimate with this `variance`.

    Its squared standard error is on average `bias` times that, is distributed as a chi-squared on `spread`
    degrees of freedom, and has this `covariance` with the estimate, which is zero unless outcomes are skewed.
    """

    variance: float
    df: float
    spread: float
    bias: float = 1
    covariance: float = 0

    def power(self, effect: float, alpha: float) -> float:
        """Integrate over the standard error. For a normal outcome, that is the noncentral t."""
        spread = min(self.spread, 1e5)  # the quantiles fail far beyond it
        squares = special.chdtri(spread, _TAILS) / spread
        limits = special.stdtrit(self.df, 1 - alpha / 2) * np.sqrt(self.bias * squares)
        correlation = np.clip(self.covariance / self.variance**1.5 * np.sqrt(self.spread / 2), -0.9, 0.9)
        centers = effect / np.sqrt(self.variance) + correlation * (squares - 1) * np.sqrt(spread / 2)
        rest = np.sqrt(1 - correlation**2)
        return float(
            _WEIGHTS @ (special.ndtr((centers - limits) / rest) + special.ndtr((-centers - limits) / rest))
        )


def test_of(trial: Settings, effect: float) -> Test:
    """Return the test of the trial's design."""
    return _parallel(trial, effect) if trial.steps is None else _wedge(trial, effect)


def _left(trial: Settings, effect: float) -> tuple[float, float]:
    """Return the variances between and within clusters that matching and covariates leave."""
    between, within = outcome_of(trial).variances(effect)
    return between * (1 - (trial.matching or 0)) * (1 - trial.explained[0]), within * (1 - trial.explained[1])


def _parallel(trial: Settings, effect: float) -> Test:
    """Welch's test of the clusters' means, or with matching the paired t test."""
    inverse, counts = inverse_sizes(trial), np.array(arms_of(trial), dtype=float)
    variances, thirds, excesses = np.array([_moments(trial, each, inverse) for each in (effect, 0)]).T
    variance, covariance = np.sum(variances / counts), (thirds / counts**2) @ [1, -1]
    if trial.matching is None:  # Bell and McCaffrey's degrees of freedom are Welch's at equal variances
        df, noise = (np.sum((each / counts) ** 2 / (counts - 1)) for each in (1, variances))
        df = np.sum(1 / counts) ** 2 / df
    else:
        treated, control = (np.sqrt(outcome_of(trial).variances(each)[0]) for each in (effect, 0))
        variance += trial.matching * (treated - control) ** 2 / counts[0]  # a pair's level differs by arm
        df, noise = counts[0] - 1, variance**2 / (counts[0] - 1)
    # Near the null, the t statistic normalizes itself, and the outcome's shape hardly matters.
    shape = effect**2 / (effect**2 + variance)
    spread, covariance = variance**2 / (noise + shape * np.sum(excesses / counts**3) / 2), shape * covariance
    if not any(trial.explained):
        return Test(variance, df, spread, 1, covariance)
    # Estimated slopes add variance, as in any analysis of covariance, and the weights cost one more df.
    slopes = np.dot(_SLOPES, np.array(trial.explained) > 0)
    penalty = _inflation(slopes, trial.clusters)
    if (pilot := trial.pilot) is not None:  # its gain is net of that, but shrinks with fewer clusters
        slopes, plain = max(slopes, pilot.features), _parallel(replace(trial, explained=(0, 0)), effect)
        fewer = min(trial.clusters, pilot.trained_on)
        penalty = _inflation(slopes, fewer) / _inflation(slopes, pilot.trained_on)
        penalty, slopes = min(penalty, plain.variance / variance), min(slopes, trial.clusters / 4)
    kept = max(1 - (slopes + 1) / (trial.clusters - 2), 1 / df)
    return Test(variance * penalty, df * kept, spread * kept, 1, covariance)


def _inflation(slopes: float, clusters: int) -> float:
    return 1 + slopes / max(clusters - slopes - 3, 0.5)


def _moments(trial: Settings, effect: float, inverse: Array) -> tuple[float, float, float]:
    """Return a cluster mean's variance, its third cumulant, and roughly its fourth, which a gamma has."""
    (between, within), (of_levels, of_people) = _left(trial, effect), outcome_of(trial).skewness(effect)
    whole, mean = outcome_of(trial).variances(effect), inverse.mean()
    # A person's variance rises with the cluster's level, as the skewness says.
    slope = of_people * np.sqrt(whole[1])
    third = (
        of_levels * between**2 / np.sqrt(whole[0] or 1)
        + 3 * slope * between * mean
        + slope * within * np.mean(inverse**2)
    )
    variance = between + within * mean
    return variance, third, 3 * within**2 * inverse.var() + 1.5 * third**2 / variance


def _wedge(trial: Settings, effect: float) -> Test:
    """Generalized least squares with a decaying correlation, and the jackknife of `WithinCluster`."""
    assert trial.steps is not None
    periods, count = np.arange(trial.steps + 1), trial.clusters / trial.steps
    exposed = (periods > periods[:-1, None]) * 1.0
    between, within = np.mean([_left(trial, each) for each in (effect, 0)], axis=0)
    values, axes = np.linalg.eigh(
        between * residual_autocorrelation(trial) ** np.abs(periods - periods[:, None])
    )
    precisions = 1 / (values.clip(0) + within * inverse_sizes(trial)[:, None])
    # The whitened exposure of each sequence, net of the periods' levels.
    columns = (exposed - exposed.mean(axis=0)) @ axes * np.sqrt(precisions.mean(axis=0))
    information = count * np.sum(columns**2)
    shares = (columns**2).sum(axis=1) / information
    # Clusters of unequal size count as Kish's effective number, by the information that each one brings.
    brought = precisions @ ((exposed - exposed.mean(axis=0)) @ axes).var(axis=0)
    evenness = brought.mean() ** 2 / np.mean(brought**2)
    # Their leverages rise less than that number falls. The root fits simulated trials.
    rest = np.maximum(1 - (1 / trial.clusters + shares) / np.sqrt(evenness), 0.1)
    raised = columns / np.sqrt(information * rest)[:, None]
    lengths, own = shares / rest, shares / np.sqrt(rest)
    overlaps = (np.outer(own, own) + raised @ raised.T / trial.clusters) ** 2
    df = 1 / (count * np.sum(shares**2 - np.diag(overlaps)) + count**2 * overlaps.sum())
    df = float(np.clip(df * evenness, 1, trial.clusters - 1))
    return Test(1 / information, df, df, (1 - 1 / trial.clusters) * count * lengths.sum())
