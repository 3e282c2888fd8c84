"""What pilot data say of a trial: the outcome's variances, and how much of them covariates explain."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from superlearner_h._support import (
    InputError,
    collected_warnings,
    run_tasks,
)
from tmle._design import Rate, Study
from tmle._estimators import TMLE

from .outcomes import Array
from .people import People

_FOLDS, _CONFIDENCE = 10, 0.95
# An explained share is planned with only up to this, so that no variance is taken to vanish.
_MOST_EXPLAINED = 0.99


@dataclass(frozen=True, eq=False, repr=False)
class Pilot:
    """The uncertainty of what a pilot measured, as 95% intervals.

    Attributes:
        icc_interval: The limits of the ICC or, for a rate, of k.
        gain: The share of the variance of the pilot's cluster means that covariates explain when held out.
        gain_interval: Its limits.
        notes: What was done to the data.
        trained_on: The clusters to which the ensembles behind the gain were fitted.
    """

    icc_interval: tuple[float, float]
    gain: float
    gain_interval: tuple[float, float]
    notes: tuple[str, ...]
    people: People = field(repr=False)
    signal: Array = field(repr=False)
    trained_on: int

    @property
    def features(self) -> int:
        """The number of encoded covariates."""
        return self.people.encoded.shape[1]

    @property
    def dispersion(self) -> float:
        """As in `People`."""
        return self.people.dispersion

    @property
    def sizes(self) -> Array:
        """Each cluster's people, or person-time."""
        return self.people.sizes

    @property
    def size_cv(self) -> float:
        """Their coefficient of variation."""
        return float(self.sizes.std() / self.sizes.mean())

    def draw(self, sources: Any, rng: np.random.Generator) -> tuple[pd.DataFrame, Array, Array, Array]:
        """Draw a person from each of these clusters: the covariates, and three standardized terms.

        Those are the cluster's signal, the person's own, and an error from anywhere in the pilot. No outcome
        is drawn, so that a cluster that is drawn twice cannot predict itself.
        """
        people = self.people
        ends = np.cumsum(people.weights)
        starts = np.cumsum(people.sizes) - people.sizes
        rows = np.searchsorted(ends, starts[sources] + rng.random(len(sources)) * people.sizes[sources])
        rows = rows.clip(0, len(ends) - 1)
        means, errors = people.means(self.signal), people.deviations(people.outcome - self.signal)
        errors = rng.choice(_standardized(errors), len(rows)) if errors.any() else rng.normal(size=len(rows))
        own = _standardized(people.deviations(self.signal))[rows]
        covariates = people.covariates.iloc[rows]
        if people.is_rate:  # a row is then a whole cluster
            covariates = people.encoded.groupby(people.clusters).mean().iloc[sources]
        return covariates.reset_index(drop=True), _standardized(means)[sources], own, errors


def _standardized(values: Array) -> Array:
    return (values - values.mean()) / (
        values.std() if values.std() > 1e-12 * np.abs(values).max() else np.inf
    )


def measure_pilot(
    people: People, planned: dict[str, Any], learner: Any, seed: int, n_jobs: int | None
) -> dict[str, Any]:
    """Return the arguments of `Trial`, with the gain as it would be under those that are `planned`."""
    found, interval = _rate_of(people) if people.is_rate else _variances_of(people)
    (between, within), gain, limits, signal = (0.0, 0.0), 0.0, (0.0, 0.0), np.zeros(len(people.outcome))
    rng, count, notes = np.random.default_rng(seed), len(people.sizes), list(people.notes)
    trained_on = min(planned["clusters"], count - math.ceil(count / _FOLDS))
    if len(people.covariates.columns):
        sample = people.thinned(planned.get("size", np.inf), rng)
        held_out, plain = _held_out(sample, trained_on, learner, seed, n_jobs)
        (between, within), gain, limits = _explained(
            sample, sample.outcome - held_out, sample.outcome - plain
        )
        signal = _fit((people, learner, seed), (rng.permutation(count), people.clusters >= 0))
        notes.append(
            f"The gain is that of {trained_on:,} clusters of size {sample.sizes.mean():,.0f}. If the trial "
            "will be much smaller in either, measure it again with that clusters or size."
        )
    if (matching := planned.get("matching")) and between:
        between = max(between - matching, 0) / (1 - matching)
        notes.append("What matching removes is taken to be part of what the covariates explain.")
    if people.dispersion > 1:
        notes.append(
            f"Within clusters, counts vary {people.dispersion:.3g} times as much as Poisson ones, which is "
            "allowed for."
        )
    if planned.get("steps") and "size" not in planned:
        notes.append(
            "The pilot's rows are taken as one period's. If they are of several, keep one, or give size."
        )
    pilot = Pilot(interval, gain, limits, tuple(notes), people, signal, trained_on)
    sizes = {"size": float(people.sizes.mean()), "size_cv": pilot.size_cv}
    return found | sizes | {"explained": (between, within), "pilot": pilot} | planned


def _jackknife(statistic: Callable[..., Array], *terms: Array) -> tuple[float, float, float]:
    """Return a `statistic` of the sums of the clusters' `terms`, its standard error, and its margin."""
    sums, count = [each.sum() for each in terms], len(terms[0])
    with np.errstate(all="ignore"):
        without = statistic(*(total - each for total, each in zip(sums, terms, strict=True)))
        error = float(np.nan_to_num(np.sqrt((count - 1) * without.var()), nan=np.inf))
        return float(statistic(*sums)), error, error * special.stdtrit(count - 1, (1 + _CONFIDENCE) / 2)


def _variances_of(people: People) -> tuple[dict[str, float], tuple[float, float]]:
    """The ICC by analysis of variance, with limits from the jackknife of log F (Arvesen, 1969)."""
    sizes, means = people.sizes, people.means(people.outcome)
    if (sizes > 1).sum() < 2 or not (squares := people.squares(people.outcome)).any():
        raise InputError(
            "The pilot must show how people differ within clusters. Give a row for each person, or the "
            "outcome as Proportion(events, trials) or Rate(events, time)."
        )
    centered, count, total = means - means.mean(), len(sizes), sizes.sum()

    def log_f(clusters: Array, rows: Array, first: Array, second: Array, within: Array) -> Array:
        return np.log((second - first**2 / rows) / (clusters - 1) / (within / (rows - clusters)))

    middle, _, half = _jackknife(log_f, np.ones(count), sizes, sizes * centered, sizes * centered**2, squares)
    ratios = np.exp(np.clip(np.nan_to_num([middle, middle - half, middle + half], nan=50), -50, 50))
    usual = (total - sizes @ sizes / total) / (count - 1)
    icc, low, high = np.clip((ratios - 1) / (ratios - 1 + usual), 0, 0.999).tolist()
    spread = {"sd": float(np.sqrt(squares.sum() / (total - count) / (1 - icc)))}
    return {"icc": icc} | ({"risk": float(means.mean())} if people.is_binary else spread), (low, high)


def _rate_of(people: People) -> tuple[dict[str, float], tuple[float, float]]:
    """Hayes and Bennett's (1999) k: the variance of the clusters' rates, less the part that counting adds."""
    rates, noise = people.means(people.outcome), people.dispersion * np.mean(1 / people.sizes)

    def log_dispersion(clusters: Array, first: Array, second: Array, inverse: Array) -> Array:
        return np.log((second - first**2 / clusters) / (clusters - 1) / (first * inverse / clusters**2))

    middle, _, half = _jackknife(
        log_dispersion, np.ones(len(rates)), rates, rates**2, people.dispersion / people.sizes
    )
    ratios = np.exp(np.clip(np.nan_to_num([middle, middle - half, middle + half], nan=50), 0, 50))
    k, low, high = np.sqrt((ratios - 1) * noise / rates.mean()).tolist()
    return {"rate": float(rates.mean()), "k": k}, (low, high)


def _held_out(
    people: People, trained_on: int, learner: Any, seed: int, n_jobs: int | None
) -> tuple[Array, Array]:
    """Predict each row from so many other clusters: with covariates, and without."""
    rng, count = np.random.default_rng(seed), len(people.sizes)
    folds = rng.permutation(count) % _FOLDS
    tasks = [
        (rng.permutation(np.flatnonzero(folds != fold))[:trained_on], folds[people.clusters] == fold)
        for fold in range(folds.max() + 1)
    ]
    found = run_tasks(_fit, (people, learner, seed), tasks, n_jobs=n_jobs, rows=0, label="Pilot")
    held_out, plain = np.zeros((2, len(people.outcome)))
    for (training, rows), predicted in zip(tasks, found, strict=True):
        held_out[rows], plain[rows] = predicted, people.means(people.outcome)[training].mean()
    return held_out, plain


def _fit(work: tuple[People, Any, int], task: tuple[Any, Any]) -> Array:
    """Fit the outcome regression as TMLE would, in a trial of the training clusters under sham arms."""
    (people, learner, seed), (training, wanted) = work, task
    names = list(people.covariates)
    cluster, arm, outcome, size = (f"{each}{'_' * max(len(str(name)) for name in names)}" for each in "casn")
    low, span = (
        (0, 1) if people.is_rate or people.is_binary else (people.outcome.min(), np.ptp(people.outcome))
    )
    arms = np.full(len(people.sizes), -1)
    arms[training] = np.arange(len(training)) % 2
    values = (people.outcome - low) / span
    values = np.round(values * people.weights) if people.is_rate else values
    data = people.covariates.assign(
        **{cluster: people.clusters, arm: arms[people.clusters], outcome: values, size: people.weights}
    )
    rows = data[data[arm] >= 0]
    roles: dict[str, Any] = (
        {"outcome": Rate(outcome, size)} if people.is_rate else {"outcome": outcome, "weights": size}
    )
    with collected_warnings():
        study = Study(rows, cluster=cluster, exposure=arm, covariates=names, randomized=True, **roles)
        ensemble = (
            TMLE(outcome_learner=learner, variance="influence", random_state=seed).fit(study).outcome_ensemble
        )
        assert ensemble is not None
        new = data[wanted]
        predicted = np.mean(
            [ensemble.predict(new.assign(**{arm: each}), sample_weight=new[size]) for each in (0, 1)], axis=0
        )
    return low + predicted * (rows[outcome].sum() / rows[size].sum() if people.is_rate else span)


def _explained(
    people: People, errors: Array, plain: Array
) -> tuple[tuple[float, float], float, tuple[float, float]]:
    """Return the shares between and within clusters, the gain and its limits, from the held-out errors.

    A share counts as none unless a one-sided test at 5% finds it, and together the two
    never promise more than the gain.
    """
    left, whole = (people.means(each) ** 2 for each in (errors, plain))
    middle, _, half = _jackknife(lambda top, bottom: np.log(top / bottom), left, whole)
    gain, low, high = (1 - np.exp(np.clip([middle, middle + half, middle - half], -50, 0))).tolist()
    if people.is_rate:
        within, noise = 0.0, [people.dispersion * people.means(people.outcome).mean() / people.sizes] * 2
    else:
        squares = [people.squares(each) for each in (errors, plain)]
        within = _share(*squares)
        noise = [each.sum() / np.sum(people.sizes - 1) / people.sizes for each in squares]
    between = _share(left - noise[0], whole - noise[1]) if np.sum(whole - noise[1]) > 0 else 0.0
    of_people = min(noise[1].sum() / whole.sum(), 1)
    promised = between * (1 - of_people) + within * of_people
    scale = min(gain / promised, 1) if promised else 0
    return (float(between * scale), float(within * scale)), gain, (low, high)


def _share(left: Array, whole: Array) -> float:
    share, error, _ = _jackknife(lambda top, bottom: 1 - top / bottom, left, whole)
    return min(share, _MOST_EXPLAINED) if share > error * special.stdtrit(len(left) - 1, _CONFIDENCE) else 0.0
