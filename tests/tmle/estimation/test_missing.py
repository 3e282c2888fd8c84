import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from benchmarks.designs import Design
from libraries import GLM
from superlearner_h import Pooled
from tests.helpers import difference, trial
from tmle import TMLE, AdaptiveTMLE, Proportion, Rate, Unadjusted
from tmle._design import design_of


@pytest.mark.parametrize("model", ["I", "II"])
@pytest.mark.parametrize(("clusters", "size"), [(8000, 4), (160, 200)])
def test_missing_outcomes_are_adjusted_for(model, clusters, size):
    design = Design("dropout", clusters, True, {"size": size})
    data = design.draw(np.random.default_rng(0))
    whole = data.assign(Y=np.where(data.A == 1, data.Y1, data.Y0))
    estimator = TMLE(model, outcome_learner=Pooled(GLM()), variance="influence")
    studies = design.study(whole), design.study(data), design.study(data, missing_outcomes="drop")
    full, adjusted, dropped = (estimator.fit(study) for study in studies)
    errors = [abs(difference(each).estimate - difference(full).estimate) for each in (adjusted, dropped)]
    assert errors[0] < errors[1] / 5
    notes = " ".join(adjusted.notes)
    assert f"{data.Y[data.A == 1].isna().sum():,} of {data.A.sum():,} treated" in notes
    assert "missing at random given the arm and 'M'" in notes
    assert "M" not in adjusted.outcome_ensemble.feature_names_in_


@pytest.mark.parametrize("estimator", [Unadjusted(), TMLE("II", outcome_learner="glm"), AdaptiveTMLE()])
def test_a_cluster_with_no_observed_outcome_stays(people, estimator):
    result = estimator.fit(
        trial(people.assign(score=people.score.mask((people.id == 3) | (people.index % 9 == 0))))
    )
    assert len(result.influence_curve) == 30
    assert np.isfinite(difference(result)).all()
    assert "1 cluster with no observed outcome" in " ".join(result.notes)


@pytest.mark.parametrize("model", ["I", "II"])
@pytest.mark.parametrize("size", [10, 25])
def test_dropout_that_follows_a_clusters_level_is_no_worse_than_dropping(model, size):
    design = Design("level", 600, True, {"size": size})
    data = design.draw(np.random.default_rng(0))
    whole = data.assign(Y=np.where(data.A == 1, data.Y1, data.Y0))
    estimator = TMLE(model, outcome_learner=Pooled(GLM()), variance="influence")
    full, adjusted = (estimator.fit(design.study(each)) for each in (whole, data))
    pooled_bias = data.Y[data.A == 1].mean() - whole.Y[data.A == 1].mean()
    assert abs(difference(adjusted).estimate - difference(full).estimate) < pooled_bias / 5
    assert not adjusted.warnings


def households(size, rows=48_000):
    """There is no effect. `chance` is uniform, and `level` and `Z` are the household's."""
    rng = np.random.default_rng(0)
    ids = np.arange(rows) // size
    level, Z = rng.normal(size=(2, ids.max() + 1))[:, ids]
    data = pd.DataFrame({"id": ids, "A": ids % 2, "level": level, "Z": Z, "X": rng.normal(size=rows)})
    return data.assign(chance=rng.random(rows), closing=rng.random(ids.max() + 1)[ids], T=1.0)


def near_complete(data, full, seen, estimator, outcome="Y", covariates=()):
    """Tell whether the adjustment leaves under a fifth of the bias of the treated's pooled mean."""
    data = data.assign(Y=np.where(seen | (data.A == 0), full, np.nan))
    result = estimator.fit(trial(data, outcome=outcome, covariates=list(covariates)))
    truth, pooled = np.mean(full[data.A == 1]), data.Y[data.A == 1].mean()
    return abs(result.means[1] - truth) < abs(pooled - truth) / 5


@pytest.mark.parametrize("size", [2, 4, 8])
@pytest.mark.parametrize("kind", ["number", "risk", "rate"])
def test_dropout_that_follows_a_small_clusters_level_is_adjusted_for(size, kind):
    rng, data = np.random.default_rng(1), households(size)
    full = {
        "number": rng.normal(data.level),
        "risk": rng.binomial(1, expit(data.level)),
        "rate": rng.poisson(np.exp(data.level / 2)),
    }[kind]
    outcome = Rate("Y", "T") if kind == "rate" else "Y"
    assert near_complete(data, full, data.chance < expit(0.5 + data.level), Unadjusted(), outcome)


def test_clusters_that_close_at_random_are_not_taken_for_the_lowest():
    data = households(12)
    seen = (data.chance < expit(0.5 + data.level)) & (data.closing > 0.2)
    assert near_complete(data, np.random.default_rng(1).normal(data.level), seen, Unadjusted())


@pytest.mark.filterwarnings("ignore:.*almost no chance")
@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize(("covariate", "draw"), [("X", "chance"), ("Z", "closing")], ids=["people", "whole"])
def test_small_clusters_stay_right_if_only_the_model_of_dropout_is(size, covariate, draw):
    data = households(size, 96_000)
    full = np.random.default_rng(1).normal(np.abs(data[covariate]) + data[covariate], 0.3)
    seen = data[draw] < expit(1 - data[covariate])
    estimator = Unadjusted(missingness_learner=Pooled(GLM()))
    assert near_complete(data, full, seen, estimator, covariates=[covariate])


def uneven_households(sizes, count=24_000):
    """`share` is a row's part of its household."""
    rng = np.random.default_rng(0)
    size = rng.choice(sizes, count)
    ids = np.repeat(np.arange(count), size)
    data = pd.DataFrame({"id": ids, "A": ids % 2, "size": size[ids], "share": 1 / size[ids]})
    data["level"] = rng.normal(size=count)[ids]
    data["weight"] = rng.choice([1.0, 9.0], count)[ids]
    return data.assign(noise=rng.normal(size=len(ids)), chance=rng.random(len(ids)))


def share_of_bias_left(data, full, seen, weighted=False):
    """Compare the treated's adjusted mean, and that of their complete cases, with the complete data's."""
    data = data.assign(Y=full.where(seen | (data.A == 0)))
    roles = {"weights": "weight"} if weighted else {}
    result = Unadjusted().fit(trial(data, outcome="Y", covariates=[], **roles))
    weights = data.A * data.share * (data.weight if weighted else 1)
    truth = np.average(full, weights=weights)
    return abs((result.means[1] - truth) / (np.average(full, weights=weights * seen) - truth))


@pytest.mark.parametrize("sizes", [(1, 1, 2, 4), (1, 8)])
def test_a_cluster_of_one_takes_its_level_from_the_others_trend(sizes):
    data = uneven_households(sizes)
    seen = data.chance < expit(1 - 1.5 * data.level)
    assert share_of_bias_left(data, data.level + data.noise, seen) < 0.1


def test_dropout_that_follows_the_clusters_size_is_adjusted_for():
    data = uneven_households((1, 1, 2, 4))
    seen = data.chance < expit(data["size"] - 1.5)
    assert share_of_bias_left(data, data["size"] + data.noise, seen) < 0.05


def test_dropout_that_follows_the_sampling_weight_is_adjusted_for():
    data = uneven_households((2,))
    heavy = data.weight > 1
    seen = data.chance < expit(1.5 - 2 * heavy)
    assert share_of_bias_left(data, 6 * heavy + data.noise, seen, weighted=True) < 0.1


@pytest.mark.parametrize("size", [4, 30])
@pytest.mark.parametrize("slope", [0, 1.5])
def test_a_table_of_frequencies_gives_the_peoples_estimate(size, slope):
    data = households(size, 12_000)
    data["Y"] = (data.X + data.level > 1).astype(float).mask(data.chance < expit(slope * data.level - 1))
    table = data.groupby(["id", "A", "Y"], dropna=False).size().rename("count").reset_index()
    found = Unadjusted().fit(trial(table, outcome="Y", covariates=[], weights="count"))
    expected = Unadjusted().fit(trial(data, outcome="Y", covariates=[]))
    np.testing.assert_allclose(found.means, expected.means, atol=0.002)
    totals = data.groupby(["id", "A", data.Y.isna().rename("lost")]).Y.agg(["sum", "size"]).reset_index()
    totals["events"] = totals["sum"].mask(totals.lost)
    found = Unadjusted().fit(trial(totals, outcome=Proportion("events", "size"), covariates=[]))
    np.testing.assert_allclose(found.means, expected.means, atol=0.002)


def test_rows_of_totals_that_are_lost_as_a_whole_count_once():
    data = households(3, 6000).assign(trials=10)
    events = np.random.default_rng(1).binomial(10, expit(data.level))
    data["events"] = np.where(data.chance < expit(1.5 * data.level - 1), np.nan, events)
    totals = Unadjusted().fit(trial(data, outcome=Proportion("events", "trials"), covariates=[]))
    shares = Unadjusted().fit(trial(data.assign(Y=data.events / 10), outcome="Y", covariates=[]))
    np.testing.assert_allclose(totals.means, shares.means, atol=0.005)


def test_whole_weights_of_a_continuous_outcome_are_no_frequencies():
    data = households(3, 6000)
    data["Y"] = (data.X + data.level).mask(data.chance < expit(1.5 * data.level - 1))
    weights = np.random.default_rng(1).integers(1, 30, len(data))
    whole, scaled = (
        Unadjusted().fit(trial(data.assign(w=w), outcome="Y", covariates=[], weights="w")).means
        for w in (weights, weights / 7)
    )
    np.testing.assert_allclose(whole, scaled)


def test_a_resampled_cluster_keeps_its_size():
    data = households(4, 40)
    study = trial(data.assign(Y=data.X.mask(data.chance < 0.2)), outcome="Y", covariates=[])
    groupings = design_of(study).data.take(np.array([0, 0, 1, 2, 2, 2, 7])).groupings
    assert len(np.unique(groupings)) == 7


@pytest.mark.slow
def test_auto_counts_the_first_stages_fit_as_the_jackknife_does():
    design, ratios = Design("window", 60, True, {"size": 15}), []
    for seed in range(4):
        study = design.study(design.draw(np.random.default_rng(seed)))
        auto, jackknife = (
            difference(Unadjusted(missingness_learner=GLM(), variance=each).fit(study)).std_error
            for each in ("auto", "jackknife")
        )
        ratios.append(auto / jackknife)
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("variance", ["auto", "influence"])
@pytest.mark.parametrize("size", [1, 12])
def test_clusters_without_an_outcome_give_no_degrees_of_freedom(size, variance):
    data = Design("silent", 20, True, {"size": size, "heard": 3}).draw(np.random.default_rng(0))
    with pytest.warns(UserWarning, match="an arm counts as only"):
        result = Unadjusted(variance=variance).fit(trial(data, outcome="Y", covariates=[]))
    means = data.groupby(["A", "id"]).Y.mean().dropna()
    expected = stats.ttest_ind(means[1], means[0], equal_var=variance == "influence").df
    assert result.degrees_of_freedom["difference"] == pytest.approx(expected, abs=0.3)
