"""Dropout and censoring that follow a site's level, in a trial with no effect."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import difference
from tmle import TMLE, Study, Survival, Unadjusted

INDIVIDUAL = {"cluster": "site", "exposure_level": "individual"}
DESIGNS = {
    "sites as clusters and strata": INDIVIDUAL | {"strata": "site"},
    "the same, over time": INDIVIDUAL | {"strata": "site", "period": "t"},
    "many strata of people": {"cluster": "person", "strata": "site"},
    "sites as clusters alone": INDIVIDUAL | {"randomized": True},
}


def trial(sites=120, size=48):
    rng, data = np.random.default_rng(0), pd.DataFrame(np.ndindex(sites, size), columns=["site", "place"])
    data = data.assign(
        person=data.index, A=data.place % 2, t=data.place // 2 % 6, X=rng.normal(size=len(data))
    )
    level = rng.normal(size=sites)[data.site]
    restless = (data.A == 1) & (level > 0)
    event, end = rng.exponential(np.exp(-level)), rng.exponential(np.where(restless, 0.6, 10))
    data = data.assign(
        full=rng.normal(level, 0.5), T=np.minimum(event, end), E=(event <= end) * 1, by_then=event <= 1
    )
    return data.assign(Y=data.full.mask(rng.random(len(data)) < np.where(restless, 0.45, 0.05)))


@pytest.mark.parametrize("design", [name for name in DESIGNS if "time" not in name])
def test_without_covariates_it_is_the_mean_of_the_sites_own_differences(design):
    data = trial()
    found = difference(Unadjusted().fit(Study(data, exposure="A", outcome="Y", **DESIGNS[design])))
    gaps = data.groupby(["site", "A"]).Y.mean().unstack().diff(axis=1)[1]
    assert found.estimate == pytest.approx(gaps.mean(), abs=1e-3)
    assert found.std_error == pytest.approx(gaps.sem(), rel=0.1)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.slow
def test_with_a_covariate_it_stays_near_the_complete_data(design):
    data, roles = trial(), {"exposure": "A", "covariates": ["X"]} | DESIGNS[design]
    found, full = (
        difference(TMLE(outcome_learner="glm").fit(Study(data, outcome=each, **roles)))
        for each in ("Y", "full")
    )
    pooled_bias = data.Y[data.A == 1].mean() - data.full[data.A == 1].mean()
    assert abs(found.estimate - full.estimate) < abs(pooled_bias) / 5


@pytest.mark.parametrize("design", DESIGNS)
def test_censoring_by_site_and_arm_is_adjusted_for(design):
    data, outcome = trial(), Survival("T", "E", 1)
    found, full = (
        difference(Unadjusted().fit(Study(data, exposure="A", outcome=each, **DESIGNS[design])))
        for each in (outcome, "by_then")
    )
    kaplan_meier = difference(Unadjusted().fit(Study(data, cluster="person", exposure="A", outcome=outcome)))
    assert abs(found.estimate - full.estimate) < abs(kaplan_meier.estimate - full.estimate) / 3


@pytest.mark.parametrize("design", [name for name in DESIGNS if "time" not in name])
@pytest.mark.parametrize("size", [4, 6])
def test_sites_that_lose_a_whole_arm_are_adjusted_for(design, size):
    data = trial(4000, size)
    found, full = (
        Unadjusted().fit(Study(data, exposure="A", outcome=each, **DESIGNS[design])) for each in ("Y", "full")
    )
    pooled_bias = data.Y[data.A == 1].mean() - data.full[data.A == 1].mean()
    assert abs(difference(found).estimate - difference(full).estimate) < abs(pooled_bias) / 10
    assert not found.warnings


@pytest.mark.parametrize("size", [6, 12])
def test_small_strata_of_people_have_the_error_of_their_sites(size):
    rng, data = np.random.default_rng(1), trial(3000, size)
    data["Y"] = data.full.where(rng.random(len(data)) < 0.6)
    of_people, of_sites = (
        difference(Unadjusted().fit(Study(data, exposure="A", outcome="Y", **DESIGNS[design])))
        for design in ("many strata of people", "sites as clusters and strata")
    )
    assert of_people.std_error == pytest.approx(of_sites.std_error, rel=0.1)


def test_pairs_that_lose_one_or_both_are_compared_within_pairs():
    rng, data = np.random.default_rng(1), trial(20_000, 2)
    stays = rng.logistic(size=len(data)) < 0.5 + data.A * (level := rng.normal(size=20_000)[data.site])
    data["Y"] = np.where(stays, rng.normal(level), np.nan)
    roles = DESIGNS["sites as clusters and strata"]
    found = difference(Unadjusted().fit(Study(data, exposure="A", outcome="Y", **roles)))
    assert abs(found.estimate) < 3 * found.std_error < 0.06


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("size", "roles"), [(12, {"randomized": True}), (6, {"strata": "site"})])
def test_small_sites_stay_right_if_only_the_model_of_dropout_is(size, roles):
    rng, data = np.random.default_rng(0), trial(48_000 // size, size)
    stays = rng.logistic(size=len(data)) < 1 - data.A * data.X
    data["Y"] = rng.normal(data.X**2, 0.3)
    study = Study(
        data.assign(Y=data.Y.where(stays)), exposure="A", outcome="Y", covariates=["X"], **INDIVIDUAL | roles
    )
    found = difference(TMLE(outcome_learner="glm", missingness_learner="glm").fit(study))
    assert abs(found.estimate) < 3 * found.std_error
