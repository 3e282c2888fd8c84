"""Whom `WithinCluster` stands for: the people who dropped out, and the clusters that were not sampled."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from tests.helpers import difference
from tmle import Proportion, Study, WithinCluster, randomization_test

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROLES = {"cluster": "id", "period": "t", "exposure": "A", "outcome": "Y", "randomized": True}


def wedge(clusters, size, seed=0):
    """Three steps. A cluster has a `lasting` level, and each of its periods a `passing` one and a trait Z."""
    rng = np.random.default_rng(seed)
    cells = np.repeat(np.arange(clusters * 4), size)
    data = pd.DataFrame({"id": cells // 4, "t": cells % 4})
    data["since"] = (data.t - data.id % 3).clip(lower=0)
    data["A"] = (data.since > 0) * 1
    data["lasting"] = rng.normal(size=clusters)[data.id]
    data["passing"] = rng.normal(size=clusters * 4)[cells]
    data["Z"] = rng.normal(size=clusters * 4)[cells]
    data["W"] = rng.normal(size=len(data))
    data["chance"] = rng.random(len(data))
    data["Y"] = rng.normal(0.5 * data.lasting + 0.4 * data.passing + 0.1 * data.t, 0.5)
    return data


def fit(data, **roles):
    return WithinCluster().fit(Study(data, **ROLES | roles))


@pytest.mark.parametrize(
    ("size", "signal", "log_odds", "roles"),
    [
        (2, "A * since**2 / 4", "0.5 + 1.5 * passing", {}),
        (2, "A * since**2 / 4", "0.5 + 1.5 * passing", {"randomized": False}),
        (3, "A", "1 - 0.5 * since + 2 * passing", {}),
        (2, "A + passing", "0.5 + 2 * passing * (since == 3)", {}),
        (2, "A + lasting", "2 * lasting", {}),
        (2, "A * Z", "1.5 * Z", {"covariates": ["Z"]}),
        (2, "A * W", "1.5 * W", {"covariates": ["W"]}),
        (4, "W + W**2 / 2", "1.2 * W", {"covariates": ["W"]}),
    ],
)
def test_dropout_in_small_cluster_periods_leaves_the_complete_data_s_estimate(size, signal, log_odds, roles):
    data = wedge(1500, size).eval(f"Y = Y + {signal}")
    stays = data.chance < np.where(data.A, expit(data.eval(log_odds)), 0.9)
    result = fit(data.assign(Y=data.Y.where(stays)), **roles)
    rows = ["difference", "control"]
    np.testing.assert_allclose(
        result.table.estimate[rows], fit(data, **roles).table.estimate[rows], atol=0.05
    )
    assert result.correlations.notna().all()


@pytest.mark.parametrize("arms", [[0], [1], [0, 1]], ids=str)
def test_clusters_that_often_fail_to_report_may_differ_in_their_level_and_effect(arms):
    data = wedge(3000, 2).eval("Y = Y + A * (1 + lasting / 2)")
    reports = data.groupby(["id", "t"]).chance.transform("first") < expit(1 - 1.5 * data.lasting)
    result = fit(data.assign(Y=data.Y.where(reports | ~data.A.isin(arms))))
    rows = ["difference", "control"]
    np.testing.assert_allclose(result.table.estimate[rows], fit(data).table.estimate[rows], atol=0.05)


def test_a_crossover_of_two_periods_allows_for_the_level_of_clusters_that_miss_one():
    data = wedge(6000, 2).query("t < 2").eval("A = (id + t) % 2")
    reports = data.groupby(["id", "t"]).chance.transform("first") < expit(1 - 1.5 * data.lasting)
    found = fit(data.assign(Y=data.Y.where(reports | (data.A == 0)))).table.estimate["difference"]
    assert found == pytest.approx(fit(data).table.estimate["difference"], abs=0.02)


def after_high_outcomes(data, *, for_good, arms):
    """Mark the rows of periods that are lost by the last mean that was seen."""
    cells = data.groupby(["id", "t"])
    means, chances = cells.Y.mean().unstack().to_numpy(), cells.chance.first().unstack().to_numpy()
    at_risk = cells.A.first().isin(arms).unstack().to_numpy()
    lost = np.full(means.shape, False)
    last = means[:, 0]
    for period in range(1, 4):
        lost[:, period] = at_risk[:, period] & (chances[:, period] < expit(2 * last - 2))
        lost[:, period] |= for_good & lost[:, period - 1]
        last = np.where(lost[:, period], last, means[:, period])
    return lost[data.id, data.t]


def assert_as_complete(left, data, **roles):
    found, complete = (fit(table, **roles).table.estimate["difference"] for table in (left, data))
    assert found == pytest.approx(complete, abs=0.05)


@pytest.mark.parametrize(
    ("for_good", "spread", "randomized"),
    [(False, 0, True), (True, 0, True), (False, 1, True), (True, 0, False), (True, 1, False)],
)
def test_clusters_that_stop_reporting_after_a_high_outcome_are_missing_at_random(
    for_good, spread, randomized
):
    data = wedge(3000, 2)
    data["Y"] += data.A * (1 + spread * np.random.default_rng(1).normal(size=3000)[data.id])
    lost = after_high_outcomes(data, for_good=for_good, arms=[1])
    assert_as_complete(data.assign(Y=data.Y.mask(lost)), data, randomized=randomized)


def test_clusters_that_leave_no_rows_after_a_high_outcome_count_as_lost():
    data = wedge(3000, 2).eval("Y = Y + A")
    assert_as_complete(data[~after_high_outcomes(data, for_good=True, arms=[0, 1])], data, randomized=False)


@pytest.mark.parametrize(
    "gap", ["since == 3", "since == 1", "id % 3 == 2 and t == 0", "id % 3 == 2 and t == 1"]
)
def test_a_gap_that_a_whole_sequence_has_is_no_loss(gap):
    data = wedge(300, 2).query(f"not ({gap})")
    for randomized in (True, False):
        found, plain = (fit(data, randomized=randomized, missing_outcomes=way) for way in ("adjust", "drop"))
        pd.testing.assert_frame_equal(found.table, plain.table)
        assert found.notes == plain.notes


@pytest.mark.parametrize("has_rows", [True, False])
def test_a_crossover_allows_for_a_trait_that_drives_the_arms_losses_in_opposite_ways(has_rows):
    data = wedge(3000, 2).eval("A = (id + t) % 2")
    lost = data.groupby(["id", "t"]).chance.transform("first") < expit(
        1.5 * data.lasting * (2 * data.A - 1) - 1
    )
    left = data.assign(Y=data.Y.mask(lost)) if has_rows else data[~lost]
    found, complete = (fit(table).table.estimate for table in (left, data))
    assert found["difference"] == pytest.approx(complete["difference"], abs=0.03)


def test_fixed_effects_allow_for_clusters_that_leave_for_good_by_their_level():
    data = wedge(3000, 2).eval("Y = Y + A")
    leaves = data.A * (data.groupby(["id", "t"]).chance.transform("first") < expit(1.5 * data.lasting - 2))
    assert_as_complete(
        data.assign(Y=data.Y.mask(leaves.groupby(data.id).cummax() > 0)), data, randomized=False
    )


def test_totals_with_a_row_for_the_lost_give_their_people_s_estimate():
    data = wedge(600, 3).assign(Y=lambda data: (data.Y > 0) * 1.0, N=1)
    data["lost"] = data.chance > np.where(data.A, expit(2 * data.passing), 1)
    totals = data.groupby(["id", "t", "A", "lost"], as_index=False)[["Y", "N"]].sum()
    of_totals = fit(totals.assign(Y=totals.Y.mask(totals.lost)), outcome=Proportion("Y", "N"))
    of_people = fit(data.assign(Y=data.Y.mask(data.lost)))
    assert difference(of_totals).estimate == pytest.approx(difference(of_people).estimate, abs=0.005)


@pytest.mark.parametrize("covariates", [[], ["W"]])
def test_surveys_that_were_missed_whole_say_nothing_of_their_level(covariates):
    data = wedge(150, 12).eval("Y = Y + since**2")
    data["Y"] = data.Y.where(data.chance < np.where(data.A, expit(1.5 + 0.7 * data.passing), 1))
    is_missed = (data.Z > 0.8) | (data.id == 0)
    blank = difference(fit(data.assign(Y=data.Y.mask(is_missed)), covariates=covariates))
    whole = difference(fit(data, covariates=covariates))
    assert blank.estimate == pytest.approx(whole.estimate, abs=whole.std_error)
    assert whole.std_error < blank.std_error < 1.4 * whole.std_error


def test_harmless_dropout_adds_no_noise_to_an_exact_fit():
    data = wedge(12, 2).eval("Y = since**2 + 0.01 * W")
    assert difference(fit(data.assign(Y=data.Y.mask(data.chance < 0.4)))).estimate == pytest.approx(
        14 / 3, abs=0.02
    )


def sampled(clusters, seed=0):
    """The effect is 1 in the clusters of weight 9, and 0 in those of weight 1, which are larger."""
    data = wedge(clusters, 6, seed)
    is_heavy = (data.id // 3) % 2
    data["w"] = 1 + 8 * is_heavy
    data["Y"] += data.A * is_heavy
    return data[(data.index % 6 < 3) | (is_heavy == 0)]


@pytest.mark.parametrize(
    ("weights", "roles", "truth"),
    [
        ("w", {}, 0.9),
        ("w", {"randomized": False}, 0.9),
        ("w * (0.8 + 0.4 * chance)", {}, 0.9),
        ("w", {"target": "individual"}, 9 * 3 / (9 * 3 + 6)),
    ],
)
def test_sampling_weights_give_the_population_s_effect(weights, roles, truth):
    data = sampled(1800).eval(f"w = {weights}")
    row = difference(fit(data, weights="w", **roles))
    assert row.std_error < 0.05
    assert row.estimate == pytest.approx(truth, abs=3 * row.std_error)


def test_over_people_weights_count_even_if_they_vary_most_within_clusters():
    data = sampled(1800)
    data["w"] *= np.random.default_rng(0).lognormal(0, 1.3, len(data))
    row = difference(fit(data, weights="w", target="individual"))
    assert abs(row.estimate - 9 * 3 / (9 * 3 + 6)) < 3 * row.std_error < 0.25


def test_the_randomization_test_weights_the_clusters_too():
    study = Study(sampled(600), weights="w", **ROLES)
    test = randomization_test(study, estimator=WithinCluster(), draws=50)
    row = difference(WithinCluster().fit(study))
    assert test.estimate == pytest.approx(row.estimate, abs=0.02)
    assert test.estimate == pytest.approx(0.9, abs=3 * row.std_error)


def test_clusters_of_little_weight_add_no_degrees_of_freedom():
    data = wedge(60, 2)
    data["w"] = np.where(data.id < 12, 1e4, 1)
    weighted = fit(data, weights="w").degrees_of_freedom["difference"]
    assert weighted == pytest.approx(fit(data[data.id < 12]).degrees_of_freedom["difference"], rel=0.1)
