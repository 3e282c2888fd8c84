"""Short seeded runs of the benchmarks. Bounds are three Monte Carlo errors of a run this short."""

from argparse import Namespace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

from benchmarks import conformal, coverage, missing, placebo, randomization, simulation1, simulation2
from benchmarks.designs import Design
from benchmarks.epidemic import trial
from benchmarks.networks import NETWORKS, as_published
from benchmarks.runner import performance, simulate
from tests.helpers import needs_studies


@pytest.fixture
def run(tmp_path):
    def run(repetition, count):
        return simulate("short", repetition, Namespace(results=tmp_path, repetitions=count, jobs=1))

    return run


def summaries(rows, truth):
    rows = rows[rows.contrast == "difference"]
    return pd.DataFrame({name: performance(group, truth) for name, group in rows.groupby("estimator")}).T


def near(rate, count):
    return pytest.approx(rate, abs=3 * np.sqrt(rate * (1 - rate) / count))


def test_a_run_resumes_where_it_stopped(run, tmp_path):
    def repetition(rng):
        return [{"draw": rng.random()}]

    whole = run(repetition, 30)
    path = tmp_path / "short.jsonl"
    path.write_text(path.read_text()[:200])
    pd.testing.assert_frame_equal(run(repetition, 30), whole)


@pytest.mark.slow
def test_simulation_1_as_published(run):
    design = Design("simulation1", 100)
    found = summaries(
        run(partial(simulation1.repetition, design, simulation1.PUBLISHED), 150), design.truth()["difference"]
    )
    paper = pd.Series({"Unadjusted": 0.063, "TMLE-Ia": 0, "TMLE-Ib": 0, "TMLE-II": -0.041})
    assert ((found.bias - paper).abs() < 3 * found.mc_bias + 0.0005).all()
    assert found.power["TMLE-Ia"] == near(0.86, 150)
    assert found.power["TMLE-Ib"] == near(0.28, 150)


@pytest.mark.slow
def test_auto_restores_the_power_of_tmle_ib(run):
    design = Design("simulation1", 100)
    found = summaries(
        run(partial(simulation1.repetition, design, simulation1.MIXED), 60), design.truth()["difference"]
    )
    assert found.power["TMLE-Ib, auto"] == near(0.81, 60)
    assert found.power["mixed, auto"] == near(0.86, 60)


@pytest.mark.slow
def test_auto_covers_with_12_clusters_where_the_influence_curve_does_not(run):
    design = Design("simulation1", 12)
    found = summaries(run(partial(coverage.repetition, design, "TMLE-Ia"), 300), design.truth()["difference"])
    assert found.coverage["auto"] == near(0.95, 300)
    assert found.coverage["influence"] < 0.86


@cache
def communities(networks):
    """The means of each community in 40 trials."""
    trials = [trial(np.random.default_rng(seed), NETWORKS[networks]) for seed in range(40)]
    return pd.concat([people.groupby("id").mean() for people in trials], keys=range(40), names=["trial"])


@pytest.mark.parametrize("networks", NETWORKS)
@pytest.mark.slow
def test_the_epidemic_has_the_papers_risks(networks):
    risks = communities(networks).groupby("trial")[["Y0", "Y1"]].mean()
    assert ((risks.mean() - [0.091, 0.051]).abs() < 0.005 + 3 * risks.sem()).all()


@pytest.mark.parametrize(("networks", "alike"), [("published", True), ("described", False)])
def test_only_the_published_networks_vary_like_the_originals(networks, alike):
    """The figures are from 1,000 trials of ctphoenix/HIV-PrEP-Simulation."""
    original = pd.DataFrame(
        [[2.4205, 0.5746, 0.1536, 41.66], [0.2099, 0.05434, 0.02024, 92.03]],
        index=["mean", "variance"],
        columns=["degree", "partners", "assortativity", "components"],
    )
    means = communities(networks)[original.columns]
    squares = (means - means.mean()) ** 2
    for values, expected in (means, original.loc["mean"]), (squares, original.loc["variance"]):
        by_trial = values.groupby("trial").mean()
        assert ((by_trial.mean() - expected).abs() < 3 * by_trial.sem()).all() == alike


@pytest.mark.slow
def test_simulation_2_runs_every_estimator(run):
    rows = run(partial(simulation2.repetition, as_published), 1)
    assert len(rows) == 14
    assert rows.std_error.between(0.005, 0.04).all()


@pytest.mark.slow
def test_dropping_missing_outcomes_is_biased_and_the_default_is_not(run):
    design = missing.GRIDS["covariates"][0]
    found = summaries(run(partial(missing.repetition, design, "glm"), 20), design.truth()["difference"])
    assert (found.bias.abs() < 3 * found.mc_bias).to_dict() == {
        "complete cases": False,
        "TMLE-I": True,
        "TMLE-II": True,
    }


@pytest.mark.slow
def test_prediction_intervals_cover_more_rows_of_known_clusters(run):
    bands = run(partial(conformal.known_repetition, "normal", 150, 1), 25).groupby("band")
    assert bands.coverage.mean().between(0.87, 0.93).all()


def test_prediction_intervals_cover_small_and_large_clusters(run):
    bands = run(partial(conformal.repetition, "normal", 150), 25).groupby("band").coverage
    assert ((bands.mean() - 0.9).abs() < 3 * bands.sem()).all()


@pytest.mark.slow
def test_a_randomization_test_keeps_its_level_and_gains_power_from_covariates(run):
    rows = (
        run(partial(randomization.repetition, randomization.DESIGNS[3], "glm"), 12)
        .groupby("covariates")
        .mean()
    )
    assert rows.coverage.min() >= 10 / 12
    assert rows.power["W, N"] > rows.power["none"]


@needs_studies
def test_a_placebo_trial_gives_each_estimator_the_same_sham_exposure(run):
    estimates = run(partial(placebo.repetition, "ppact", 16), 6).groupby("estimator").estimate.apply(list)
    assert np.corrcoef(estimates["linear"], estimates["TMLE"])[0, 1] > 0.8
