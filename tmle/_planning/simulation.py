"""Draw a planned trial, and measure an estimator's power on many."""

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._support import InputError, check_count, collected_warnings, run_tasks, warn
from tmle._design import Rate, Study

from .candidates import deal
from .outcomes import Array
from .settings import Settings, arms_of, outcome_of, relative_sizes, residual_autocorrelation

_MOST_ROWS = 20_000_000


@dataclass(frozen=True)
class SimulatedPower:
    """The shares of `repetitions` trials that found the effect, and whose interval covered it.

    `std_error` is the Monte Carlo error of the `power`. The `failures`, trials that could not be analyzed,
    count against both.
    """

    power: float
    coverage: float
    std_error: float
    repetitions: int
    failures: int

    def __repr__(self) -> str:
        return (
            f"In {self.repetitions:,} simulated trials the power is {self.power:.1%} (Monte Carlo error "
            f"{self.std_error:.1%}), and the interval covers the effect in {self.coverage:.1%}."
        )


def draw_study(trial: Settings, effect: float, rng: np.random.Generator) -> Study:
    """Draw the clusters, their arms, their people and the outcomes."""
    count, periods, pilot = trial.clusters, 1 + (trial.steps or 0), trial.pilot
    if count * periods * (1 if trial.rate else trial.size) > _MOST_ROWS:
        raise InputError(
            f"A simulated trial may have {_MOST_ROWS:,} rows. For a larger one, use the formula."
        )
    relative = relative_sizes(trial)
    drawn = rng.integers(len(relative), size=count)
    sizes = trial.size * relative[drawn]
    rows = (
        np.ones(count, int) if trial.rate else np.maximum(np.floor(sizes + rng.random(count)), 1).astype(int)
    )
    cluster, period = np.divmod(np.repeat(np.arange(count * periods), np.repeat(rows, periods)), periods)
    data = {"cluster": cluster, "arm": _draw_arms(trial, rng)[cluster, period]}

    if pilot is None:
        of_cluster, of_person, errors = rng.normal(size=count)[cluster], *rng.normal(size=(2, len(cluster)))
        both = {"cluster_covariate": of_cluster, "covariate": of_person}
        covariates: Any = dict(compress(both.items(), trial.explained))
    else:
        sources = drawn if len(relative) == len(pilot.sizes) else rng.integers(len(pilot.sizes), size=count)
        covariates, of_cluster, of_person, errors = pilot.draw(sources[cluster], rng)
    time = sizes[cluster] * (1 - trial.loss)
    parts = np.column_stack([rng.normal(size=count)[cluster // 2], of_cluster, of_person])
    innovations, outcome = rng.normal(size=(count, periods)), np.zeros(len(cluster))
    for arm in (0, 1):
        members, (variances, decay) = data["arm"] == arm, _latent_variances(trial, arm * effect)
        levels = _autoregression(innovations, decay)[cluster, period]
        signal = np.column_stack([parts, levels]) @ np.sqrt(variances)
        given = signal[members], variances.sum(), errors[members], time[members]
        outcome[members] = outcome_of(trial).draw(arm * effect, *given, rng)

    roles: dict[str, Any] = {"outcome": "outcome", "randomized": True}
    if trial.rate:
        data["time"], roles["outcome"] = time, Rate("outcome", "time")
    else:
        outcome[rng.random(len(cluster)) < trial.loss] = np.nan
    if trial.steps:
        data["period"], roles["period"] = period, "period"
    if trial.matching is not None:
        data["pair"], roles["block"] = cluster // 2, "pair"
    data["outcome"] = outcome
    named = {f"{name} (covariate)" if name in data else name: values for name, values in covariates.items()}
    return Study(
        pd.DataFrame(data | named), cluster="cluster", exposure="arm", covariates=list(named), **roles
    )


def _draw_arms(trial: Settings, rng: np.random.Generator) -> Any:
    """Return clusters × periods, with 1 for exposed."""
    if trial.steps:
        sequences = rng.permutation(deal(np.arange(trial.steps), trial.clusters, rng))
        return (np.arange(trial.steps + 1) > sequences[:, None]) * 1
    if trial.matching is not None:
        return rng.permuted(np.tile([0, 1], (trial.clusters // 2, 1)), axis=1).reshape(-1, 1)
    return rng.permutation(np.repeat([1, 0], arms_of(trial)))[:, None]


def _latent_variances(trial: Settings, effect: float) -> tuple[Array, float]:
    """Return those of the pair, the two covariates and the rest of a cluster's level, and its decay."""
    outcome, matching = outcome_of(trial), trial.matching or 0
    (between, within), (of_clusters, of_people) = outcome.variances(effect), trial.explained
    known = matching + (1 - matching) * of_clusters
    shares = matching, known, known + (1 - known) * residual_autocorrelation(trial), 1
    pair, both, lasting, whole = (outcome.latent(effect, share * between) for share in shares)
    person = outcome.latent(effect, of_people * within + between) - whole
    decay = (lasting - both) / (whole - both) if whole > both else 1
    return np.array([pair, both - pair, person, whole - both]).clip(0), float(np.clip(decay, 0, 1))


def _autoregression(innovations: Array, decay: float) -> Array:
    levels = innovations.copy()
    for period in range(1, levels.shape[1]):
        levels[:, period] = decay * levels[:, period - 1] + np.sqrt(1 - decay**2) * innovations[:, period]
    return levels


def simulate_power(
    trial: Settings, effect: float, estimator: Any, repetitions: int, seed: int, n_jobs: int | None
) -> SimulatedPower:
    """Each trial has a seed of its own, so the workers change nothing."""
    check_count("repetitions", repetitions, 1)
    check_count("random_state", seed, 0)
    if isinstance(estimator, type) or not hasattr(estimator, "fit"):
        raise InputError(
            "simulate_power takes the effect and then an estimator, such as TMLE() or Unadjusted()."
        )
    work = trial, effect, estimator, seed
    found = run_tasks(_analyze, work, range(repetitions), n_jobs=n_jobs, rows=0, label="Simulated trials")
    errors = [each for each in found if isinstance(each, str)]
    if len(errors) == repetitions:
        raise InputError(f"No simulated trial could be analyzed. {errors[0]}")
    if errors:
        warn(f"{len(errors):,} simulated trials could not be analyzed, and count as failures. {errors[0]}")
    power, coverage = np.sum([each for each in found if not isinstance(each, str)], axis=0) / repetitions
    error = np.sqrt(power * (1 - power) / repetitions)
    return SimulatedPower(float(power), float(coverage), float(error), repetitions, len(errors))


def _analyze(work: tuple[Settings, float, Any, int], repetition: int) -> tuple[bool, bool] | str:
    """Tell whether the test rejects and the interval covers, or why there are none."""
    trial, effect, estimator, seed = work
    try:
        with collected_warnings():
            table = estimator.fit(draw_study(trial, effect, np.random.default_rng([seed, repetition]))).table
    except InputError as error:
        return str(error)
    row = (table.loc["average"] if table.index.nlevels > 1 else table).loc["difference"]
    return row.p_value < trial.alpha, row.ci_lower <= effect <= row.ci_upper
