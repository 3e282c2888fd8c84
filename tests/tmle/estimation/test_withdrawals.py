"""Clusters whose follow-up ends for all their people at once."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

from tmle import Study, Survival, Unadjusted
from tmle._design import Exit, FollowUp
from tmle._estimation.attrition.ties import chance_of_leaving_singly

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def households(size, seed=0):
    """There is no effect. The `time` to the event follows a hidden `level`, and `luck` decides who leaves."""
    rng = np.random.default_rng(seed)
    ids = np.arange(12_000) // size
    data = pd.DataFrame({"id": ids, "A": ids % 2})
    data["level"] = rng.normal(size=12_000)[ids]
    data["luck"] = rng.logistic(size=12_000)[ids]
    data["moment"] = rng.random(12_000)[ids]
    data["dropout"] = rng.exponential(3 * np.exp(-data.level * data.A))
    return data.assign(time=np.sqrt(rng.exponential(np.exp(-data.level))))


def censored(data, end):
    return data.assign(time=np.minimum(data.time, end), event=data.time < end)


def fit(data):
    study = Study(data, cluster="id", exposure="A", outcome=Survival("time", "event", 1), randomized=True)
    return Unadjusted().fit(study).table


@pytest.mark.parametrize("size", [2, 4, 30])
@pytest.mark.parametrize("when", ["0.0001", "moment"])
def test_households_that_move_at_random_leave_kaplan_and_meier_s_risk(size, when):
    data = households(size)
    data = censored(data, np.where((data.A == 1) & (data.luck < -1), data.eval(when), 1.5))
    curve = SurvfuncRight(data.time[data.A == 1], data.event[data.A == 1])
    assert fit(data).estimate["treated"] == pytest.approx(1 - curve.surv_prob[curve.surv_times <= 1][-1])


def test_dropout_is_corrected_beside_withdrawals_that_say_nothing():
    data = households(4)
    complete = (data.time < 1)[data.A == 1].mean()
    end = np.minimum(data.dropout, np.where(data.luck < -0.5, 0.0001, 1.5))
    assert fit(censored(data, end)).estimate["treated"] == pytest.approx(complete, abs=0.02)


def test_withdrawals_that_follow_a_cluster_s_events_are_corrected():
    data = households(6)
    complete = (data.time < 1)[data.A == 1].mean()
    end = np.where(data.luck < 1.5 * data.level - 0.5, 0.5, 1.5)
    assert fit(censored(data, end)).estimate["treated"] == pytest.approx(complete, abs=0.02)


def test_those_lost_before_any_follow_up_are_adjusted_for():
    data = households(20)
    data["X"] = np.random.default_rng(1).normal(size=len(data))
    data["time"] *= np.exp(-data.X)
    complete = (data.time < 1)[data.A == 1].mean()
    is_lost = np.random.default_rng(2).logistic(size=len(data)) < 1.5 * data.X - 1
    data = censored(data, np.where(is_lost, 0, 1.5))
    outcome = Survival("time", "event", 1)
    study = Study(data, cluster="id", exposure="A", outcome=outcome, covariates=["X"], randomized=True)
    assert Unadjusted().fit(study).table.estimate["treated"] == pytest.approx(complete, abs=0.02)


def test_dropout_between_visits_is_corrected_beside_staggered_closures():
    errors = []
    for seed in range(10):
        data = households(6, seed)
        data["time"] = np.ceil(4 * data.time) / 4
        complete = (data.time <= 1)[data.A == 1].mean()
        end = np.floor(4 * np.minimum(data.dropout / 2, 0.3 + 1.3 * data.moment)) / 4
        data = data.assign(time=np.minimum(data.time, end), event=data.time <= end)
        errors.append(fit(data).estimate["treated"] - complete)
    assert abs(np.mean(errors)) < 0.02


def test_large_clusters_withdraw_at_a_time_when_more_people_drop_out_singly():
    errors = []
    for seed in range(5):
        data = households(20, seed)
        complete = (data.time < 1)[data.A == 1].mean()
        leaves = np.random.default_rng(seed).logistic(size=len(data)) < 1.5 * data.level - 0.5
        end = np.where(leaves | (data.moment < 0.15), 0, 1.5)
        errors.append(fit(censored(data, end)).estimate["treated"] - complete)
    assert abs(np.mean(errors)) < 0.02


def test_villages_own_curves_correct_heavy_dropout_beside_early_withdrawals():
    errors = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        ids = np.arange(60_000) // 30
        level = rng.normal(size=2000)[ids]
        time = np.ceil(rng.exponential(9 * np.exp(-0.8 * level)))
        stays = rng.logistic(size=len(ids)) > 1.2 * level - 1
        end = np.floor(stays * np.minimum(rng.exponential(7 * np.exp(-level)), rng.exponential(8, 2000)[ids]))
        data = pd.DataFrame({"id": ids, "A": ids % 2, "time": np.minimum(time, end), "event": time <= end})
        study = Study(data, cluster="id", exposure="A", outcome=Survival("time", "event", 4), randomized=True)
        errors.append(Unadjusted().fit(study).means.mean() - np.mean(time <= 4))
    assert abs(np.mean(errors)) < 0.01


def test_clusters_that_never_run_out_of_people_give_the_mean_of_their_own_curves():
    data = households(100)
    data["time"] = np.ceil(4 * data.time) / 4
    end = np.where(data.index % 100 < 3, 2, np.ceil(4 * data.dropout) / 4)
    data["time"] = data.time.where(data.index % 100 > 0, 2)
    data = data.assign(time=np.minimum(data.time, end), event=data.time <= end)
    curves = [SurvfuncRight(rows.time, rows.event) for _, rows in data[data.A == 1].groupby("id")]
    risks = [1 - curve.surv_prob[curve.surv_times <= 1].min(initial=1) for curve in curves]
    assert fit(data).estimate["treated"] == pytest.approx(np.mean(risks), abs=1e-9)


def test_a_tie_s_chance_of_being_single_dropouts_is_their_true_share():
    rng = np.random.default_rng(0)
    ids = np.arange(120_000) // 4
    leaves = rng.random(len(ids)) < rng.beta(2, 3, 30_000)[ids]
    withdraws = rng.random(30_000)[ids] < 0.1
    censored = leaves | withdraws
    tied = np.bincount(ids, censored)[ids] == 4
    follow_up = FollowUp(np.where(censored, 0.5, 1), np.where(censored, Exit.CENSORING, Exit.HORIZON), 1, 0)
    chances = chance_of_leaving_singly(tied, ids, follow_up, np.ones(len(ids)))
    assert chances[tied] == pytest.approx(1 - withdraws[tied].mean(), abs=0.05)
    assert (chances[~tied] == leaves[~tied]).all()


def test_a_table_tells_withdrawals_from_dropouts_as_its_people_do():
    data = households(20)
    data["time"] = np.ceil(4 * data.time) / 4
    end = np.ceil(4 * np.minimum(data.dropout, 2 * data.moment)) / 4
    data = data.assign(time=np.minimum(data.time, end).clip(0, 1.5), event=data.time <= end.clip(0, 1.5))
    table = data[["id", "A", "time", "event"]].value_counts().reset_index()
    roles = {"cluster": "id", "exposure": "A", "outcome": Survival("time", "event", 1), "randomized": True}
    found = Unadjusted().fit(Study(table, weights="count", weight_kind="frequency", **roles))
    np.testing.assert_allclose(found.table.estimate, fit(data).estimate, atol=0.001)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["covariate", "periods"])
def test_dropout_by_the_cluster_is_corrected_beside_a_covariate_or_in_small_periods(kind):
    errors = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        ids = np.arange(36_000) // (12 if kind == "periods" else 40)
        data = pd.DataFrame({"id": ids, "period": np.arange(36_000) % 4, "X": rng.normal(size=36_000)})
        data["A"] = (ids + data.period * (kind == "periods")) % 2
        risk = rng.normal(size=3000)[ids] + 1.2 * data.X * (kind == "covariate")
        data["time"] = rng.exponential(2 * np.exp(-risk))
        roles = {"period": "period"} if kind == "periods" else {"covariates": ["X"]}
        rows = censored(data, rng.exponential(1.4 * np.exp(-risk * data.A)))
        outcome = Survival("time", "event", 1)
        study = Study(rows, cluster="id", exposure="A", outcome=outcome, randomized=True, **roles)
        errors.append(Unadjusted().fit(study).table.estimate["treated"] - (data.time < 1)[data.A == 1].mean())
    assert abs(np.mean(errors)) < 0.007
