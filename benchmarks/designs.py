"""Simulated studies. Each has rows with `id`, `A`, `Y`, both potential outcomes and covariates."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from tmle import Study


def _assign(rng, logit, trial, share=0.5):
    """In a trial, expose an exact share at random."""
    if trial:
        return (rng.permutation(len(logit)) < share * len(logit)).astype(int)
    return (rng.random(len(logit)) < expit(logit)).astype(int)


def _frame(cluster, exposure, treated, control, **covariates):
    rows = exposure[cluster]
    outcome = np.where(rows == 1, treated, control)
    return pd.DataFrame({"id": cluster, "A": rows, "Y": outcome, "Y1": treated, "Y0": control, **covariates})


def _people(sizes):
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    return cluster, lambda values: np.bincount(cluster, values) / sizes


def simulation1(rng, clusters, trial=False, stronger=False, dependent=True, effect=True, confounding=0.75):
    """Simulation 1 of Balzer et al. (2019), with minimal or stronger covariate interference."""
    cluster, mean = _people(np.maximum(np.round(rng.normal(50, 10, clusters)).astype(int), 1))
    shared = rng.uniform(-1, 1, clusters)[cluster]
    W, Z = rng.normal(shared, 0.5, (2, len(cluster)))
    exposure = _assign(rng, confounding * mean(W), trial)
    logit = 0.25 + 0.15 * mean(W)[cluster] + (0.25 * W + mean(Z)[cluster] if stronger else 1.15 * W + Z)
    error = ndtr(rng.normal(shared, 0.3)) if dependent else rng.random(len(cluster))
    return _frame(
        cluster, exposure, (error < expit(logit + 0.1 * effect)) * 1, (error < expit(logit)) * 1, W=W, Z=Z
    )


def _two_covariates(rng, sizes, trial):
    """An individual covariate W, a cluster covariate Z, and an exposure that depends on both."""
    cluster, mean = _people(sizes)
    W = rng.normal(rng.normal(0, 0.6, len(sizes))[cluster])
    Z = rng.normal(size=len(sizes))
    return cluster, W, Z[cluster], _assign(rng, 0.5 * mean(W) + 0.4 * Z, trial)


def rare(rng, clusters, trial=False, intercept=-3.6):
    """A risk of about 3%, in clusters of about 60."""
    cluster, W, Z, exposure = _two_covariates(rng, rng.integers(40, 81, clusters), trial)
    logit = intercept + 0.6 * W + 0.25 * Z + rng.normal(0, 0.35, clusters)[cluster]
    error = rng.random(len(cluster))
    return _frame(cluster, exposure, (error < expit(logit - 0.3)) * 1, (error < expit(logit)) * 1, W=W, Z=Z)


def skewed(rng, clusters, trial=False):
    """A log-normal outcome, such as a cost."""
    cluster, W, Z, exposure = _two_covariates(rng, rng.integers(20, 41, clusters), trial)
    control = np.exp(
        0.4 * W + 0.2 * Z + rng.normal(0, 0.25, clusters)[cluster] + rng.normal(0, 0.8, len(cluster))
    )
    return _frame(cluster, exposure, 1.2 * control, control, W=W, Z=Z)


def unequal(rng, clusters, trial=False, largest=100):
    """Clusters of 10 to 100, with a larger effect in the larger ones."""
    sizes = np.round(10 ** rng.uniform(1, np.log10(largest), clusters)).astype(int)
    cluster, W, Z, exposure = _two_covariates(rng, sizes, trial)
    logit = -0.5 + 0.7 * W + 0.4 * Z + rng.normal(0, 0.35, clusters)[cluster]
    error, shift = rng.random(len(cluster)), 0.1 + sizes[cluster] / (2 * largest)
    return _frame(cluster, exposure, (error < expit(logit + shift)) * 1, (error < expit(logit)) * 1, W=W, Z=Z)


def wide(rng, clusters, trial=False, share=0.5):
    """A continuous outcome and six covariates, three of them noise."""
    cluster, W, Z, exposure = _two_covariates(rng, rng.integers(10, 31, clusters), trial)
    if trial:
        exposure = _assign(rng, exposure, trial, share)
    V, N1, N2 = rng.normal(rng.normal(0, 0.5, (3, clusters))[:, cluster])
    control = (
        0.6 * W + 0.4 * Z + 0.3 * V + rng.normal(0, 0.35, clusters)[cluster] + rng.normal(size=len(cluster))
    )
    noise = {"N1": N1, "N2": N2, "N3": rng.normal(size=clusters)[cluster]}
    return _frame(cluster, exposure, control + 0.3 + 0.1 * Z, control, W=W, Z=Z, V=V, **noise)


def paired(rng, clusters, trial=True):
    """A trial in matched pairs."""
    cluster, W, Z, _ = _two_covariates(rng, rng.integers(20, 61, clusters), trial)
    exposure = rng.permuted(np.tile([0, 1], (clusters // 2, 1)), axis=1).ravel()
    effects = rng.normal(0, 0.4, clusters // 2)[cluster // 2] + rng.normal(0, 0.25, clusters)[cluster]
    logit, error = -0.7 + 0.7 * W + 0.3 * Z + effects, rng.random(len(cluster))
    frame = _frame(cluster, exposure, (error < expit(logit + 0.3)) * 1, (error < expit(logit)) * 1, W=W, Z=Z)
    return frame.assign(pair=cluster // 2)


def matched(rng, clusters, trial=True, first=(1, 1), second=(1, 3)):
    """Matched sets of two kinds, as exposed:unexposed, in equal numbers. The second has the higher risk."""
    kinds = [first, second] * (clusters // (sum(first) + sum(second)))
    exposure = np.concatenate([rng.permutation(np.repeat([1, 0], kind)) for kind in kinds])
    sets = np.repeat(np.arange(len(kinds)), [sum(kind) for kind in kinds])
    cluster, W, Z, _ = _two_covariates(rng, rng.integers(20, 61, len(sets)), trial)
    baselines = np.tile([-1.2, 0.3], len(kinds) // 2) + rng.normal(0, 0.4, len(kinds))
    logit = 0.7 * W + 0.3 * Z + (baselines[sets] + rng.normal(0, 0.25, len(sets)))[cluster]
    error = rng.random(len(cluster))
    frame = _frame(cluster, exposure, (error < expit(logit + 0.3)) * 1, (error < expit(logit)) * 1, W=W, Z=Z)
    return frame.assign(pair=sets[cluster])


def dropout(rng, clusters, trial=True, size=4):
    """Outcomes go missing by arm, by W, and by a covariate M that the exposure changes."""
    cluster, W, Z, exposure = _two_covariates(rng, np.full(clusters, size), trial)
    base = W / 2 + rng.normal(size=len(cluster))
    logit = -0.5 + 0.5 * W + 0.2 * Z + rng.normal(0, 0.25, clusters)[cluster]
    error = rng.random(len(cluster))
    outcomes = [(error < expit(logit + 0.2 * arm + 0.8 * (base + 0.3 * arm))) * 1.0 for arm in (1, 0)]
    frame = _frame(cluster, exposure, *outcomes, W=W, Z=Z, M=base + 0.3 * exposure[cluster])
    chance = expit(np.where(frame.A == 1, 1.1 - 0.7 * frame.M - 0.3 * W, 1.3 + 0.4 * frame.M))
    return frame.assign(Y=frame.Y.where(rng.random(len(frame)) < chance))


def level(rng, clusters, trial=True, size=10, binary=False):
    """People drop out at random within a cluster. In the exposed arm, more do so where outcomes are low."""
    cluster, W, Z, exposure = _two_covariates(rng, np.full(clusters, size), trial)
    levels, noise = rng.normal(size=clusters)[cluster], rng.normal(size=len(cluster))
    outcomes = [0.3 * arm + 0.5 * W + 0.2 * Z + levels + noise for arm in (1, 0)]
    frame = _frame(cluster, exposure, *((each > 0) * 1.0 if binary else each for each in outcomes), W=W, Z=Z)
    return frame.assign(Y=frame.Y.where(rng.random(len(frame)) < expit(0.5 + levels * frame.A)))


def window(rng, clusters, trial=True, size=8):
    """Most outcomes are missing outside a window of W, which no logistic regression on W can describe."""
    cluster, exposure = np.repeat(np.arange(clusters), size), _assign(rng, np.zeros(clusters), trial)
    W = rng.uniform(-1, 1, len(cluster))
    control = 2 * W + rng.normal(size=len(cluster))
    frame = _frame(cluster, exposure, control + 0.3, control, W=W)
    return frame.assign(Y=frame.Y.where(rng.random(len(W)) < np.where((W > -0.7) & (W < 0), 0.9, 0.1)))


def silent(rng, clusters, trial=True, size=12, heard=4):
    """Only a few clusters of each arm report any outcome."""
    cluster, W, _, exposure = _two_covariates(rng, np.full(clusters, size), trial)
    control = 0.5 * W + rng.normal(0, 0.5, clusters)[cluster] + rng.normal(size=len(cluster))
    frame = _frame(cluster, exposure, control + 0.3, control, W=W)
    return frame.assign(
        Y=frame.Y.where(pd.Series(exposure).groupby(exposure).cumcount().to_numpy()[cluster] < heard)
    )


GENERATORS = {
    f.__name__: f
    for f in (simulation1, rare, skewed, unequal, wide, paired, matched, dropout, level, window, silent)
}


@dataclass(frozen=True)
class Design:
    """A generator with its settings, and the effect to estimate."""

    name: str
    clusters: int
    trial: bool = False
    settings: dict = field(default_factory=dict)
    target: str = "cluster"

    def __str__(self):
        parts = [self.name, self.clusters, "trial" if self.trial else "observational"]
        parts += [f"{key}={value}".replace(", ", ",") for key, value in self.settings.items()]
        return " ".join(map(str, parts + ["individual"] * (self.target == "individual")))

    def draw(self, rng):
        """Draw until each arm has at least two clusters, which a study needs."""
        while True:
            frame = GENERATORS[self.name](rng, self.clusters, self.trial, **self.settings)
            if (
                2
                <= frame.A.to_numpy()[np.diff(frame.id.to_numpy(), prepend=-1) > 0].sum()
                <= self.clusters - 2
            ):
                return frame

    def study(self, frame, **more):
        return Study(
            frame,
            cluster="id",
            exposure="A",
            outcome="Y",
            covariates=[name for name in frame.columns[5:] if name not in ("pair", "M")],
            post_baseline=["M"] if "M" in frame else [],
            block="pair" if "pair" in frame else None,
            assignment_probability=self.settings.get("share", 0.5) if self.trial else None,
            target=self.target,
            **more,
        )

    def truth(self):
        """Return the true difference and ratio, from 20 million simulated people."""
        treated, control = _true_means(self.name, tuple(self.settings.items()), self.target)
        return {"difference": treated - control, "ratio": treated / control}


@cache
def _true_means(name, settings, target):
    rng, totals, people = np.random.default_rng(0), np.zeros(3), 0
    while people < 20_000_000:
        frame = GENERATORS[name](rng, 10_000, True, **dict(settings))
        weights = np.ones(len(frame)) if target == "individual" else 1 / np.bincount(frame.id)[frame.id]
        totals += [weights @ frame.Y1, weights @ frame.Y0, weights.sum()]
        people += len(frame)
    return totals[:2] / totals[2]
