"""Intervals for a row's own outcome."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.ensemble import ExtraTreesRegressor

from benchmarks.rows import OUTCOMES, draw
from libraries import GLM
from superlearner_h import SuperLearner, load, save
from tests.helpers import ROOT, nested


def fit(X, y, library=None, sample_weight=None, **settings):
    return SuperLearner(library or [GLM()], **{"cluster": "id", "cv": 5} | settings).fit(X, y, sample_weight)


def covered(ensemble, X, y, **arguments):
    intervals = ensemble.predict_intervals(X, level="individual", **arguments)
    return y.between(intervals.lower, intervals.upper)


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.slow
def test_quiet_and_noisy_rows_are_covered_alike_in_new_training_and_added_clusters(outcome):
    X, y = draw(np.random.default_rng(0), outcome, 900)
    kinds, seen = X.id // 300, X.index % 2 == 0
    ensemble = fit(X[seen & (kinds == 0)], y[seen & (kinds == 0)], known_clusters=True)
    ensemble = ensemble.update(X[seen & (kinds == 1)], y[seen & (kinds == 1)])
    hits = covered(ensemble, X[~seen], y[~seen])
    assert hits.groupby(kinds).mean().between(0.87, 0.94).all()
    assert hits.groupby([kinds, pd.qcut(X.driver, 3)], observed=True).mean().min() > 0.84


def test_the_limits_near_the_true_quantiles():
    X, y = draw(np.random.default_rng(0), "normal", 600)
    intervals = fit(X, y).predict_intervals(X, level="individual", confidence=0.8)
    half = stats.norm.ppf(0.9) * np.hypot(0.6, np.exp(0.6 * X.driver))
    for side, limit in ((-1, intervals.lower), (1, intervals.upper)):
        assert np.mean(np.abs((limit - X.a - X.b / 2) / (side * half) - 1)) < 0.05


def test_a_learner_that_memorizes_its_rows_is_calibrated_on_others():
    X, y = draw(np.random.default_rng(0), "normal", 150)
    seen = X.index % 2 == 0
    ensemble = fit(X[seen], y[seen], [ExtraTreesRegressor(10)], known_clusters=True)
    assert 0.87 < covered(ensemble, X[~seen], y[~seen]).mean() < 0.94


def test_the_limits_are_values_that_the_outcome_can_have():
    X, y = draw(np.random.default_rng(0), "normal", 60)
    outcomes = {"positive": np.exp(y / 2), "share": stats.norm.cdf(y), "grade": (y + 3).round().clip(1, 5)}
    found = {name: fit(X, each).predict_intervals(X, level="individual") for name, each in outcomes.items()}
    assert found["positive"].lower.min() == 0
    assert (found["share"].lower.min(), found["share"].upper.max()) == (0, 1)
    usual = found["grade"][found["grade"].prediction.between(1, 5)]
    assert set(usual.lower) | set(usual.upper) == {1, 2, 3, 4, 5}


def test_a_binary_outcome_loses_a_value_only_if_that_is_improbable():
    X, y = draw(np.random.default_rng(0), "normal", 60)
    intervals = fit(X, y > 0).predict_intervals(X, level="individual")
    assert ((intervals.lower == 0) == (intervals.prediction < 0.9)).all()
    assert ((intervals.upper == 1) == (intervals.prediction > 0.1)).all()
    assert intervals.prediction.between(intervals.lower, intervals.upper).all()


def test_a_rate_seen_for_longer_has_a_narrower_interval():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(800), 10)
    X, time = pd.DataFrame({"id": ids, "W": rng.normal(size=8000)}), pd.Series(rng.choice([4.0, 64.0], 8000))
    y, old = rng.poisson(time * np.exp(X.W / 3)) / time, X.id < 400
    ensemble = fit(X[old], y[old], [GLM("poisson")], time[old], loss="poisson")
    assert (
        covered(ensemble, X[~old], y[~old], sample_weight=time[~old])
        .groupby(time)
        .mean()
        .between(0.86, 0.94)
        .all()
    )


def test_rows_come_back_in_their_order_and_ids_and_the_outcomes_unit_change_nothing():
    X, y = draw(np.random.default_rng(0), "skewed", 20)
    expected, shuffled = (
        fit(X, y, cv=None).predict_intervals(X, level="individual"),
        X.sample(frac=1, random_state=0),
    )
    other = shuffled.assign(id=shuffled.id.map("c{}".format))
    found = fit(other, 30 * y[other.index], cv=None).predict_intervals(other, level="individual")
    pd.testing.assert_frame_equal(found / 30, expected.loc[other.index], rtol=1e-6)
    np.testing.assert_allclose(expected.prediction, fit(X, y, cv=None).predict(X))


def test_few_alike_clusters_count_as_few():
    X, y = draw(np.random.default_rng(0), "normal", 6)
    with pytest.warns(UserWarning, match="too few for 95.0% intervals"):
        intervals = fit(X, y + 100 * np.sin(X.id)).predict_intervals(X, level="individual", confidence=0.95)
    assert np.isinf(intervals.upper).all()
    assert np.isfinite(fit(X, y).predict_intervals(X, level="individual", confidence=0.95).upper).all()


@pytest.mark.filterwarnings("ignore:.*known clusters, with")
@pytest.mark.parametrize("knows", [False, True])
def test_a_saved_model_gives_the_same_intervals_before_and_after_an_update(knows, tmp_path):
    X, outcomes = nested(60)
    y, old = outcomes.score, X.school < 40
    ensemble = fit(X[old], y[old], "glm", cluster="school", subcluster="class", known_clusters=knows)
    save(ensemble, tmp_path / "model.slh")
    pair = [ensemble, load(tmp_path / "model.slh")]
    for models in (pair, [each.update(X[~old][::2], y[~old][::2]) for each in pair]):
        pd.testing.assert_frame_equal(*(each.predict_intervals(X, level="individual") for each in models))


def test_a_model_of_an_earlier_format_says_what_to_do():
    saved = ROOT / "tests/release/saved"
    with pytest.raises(ValueError, match=r"earlier release.*Fit it again"):
        load(saved / "format3.slh").predict_intervals(pd.read_csv(saved / "data.csv"), level="individual")


@pytest.mark.parametrize("loss", ["squared_error", "log_loss", "poisson"])
def test_a_weight_that_tells_a_rows_precision_sets_its_width_and_must_be_given(loss):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(800), 10)
    X = pd.DataFrame({"id": ids, "W": rng.normal(size=8000)})
    trials = pd.Series(np.exp(rng.uniform(2, 7, 8000)).round())
    y, old = rng.binomial(trials.astype(int), stats.logistic.cdf(X.W / 2)) / trials, X.id < 400
    ensemble = fit(X[old], y[old], sample_weight=trials[old], loss=loss)
    hits = covered(ensemble, X[~old], y[~old], sample_weight=trials[~old])
    assert hits.groupby(pd.qcut(trials, 3), observed=True).mean().between(0.86, 0.94).all()
    with pytest.raises(ValueError, match="Pass these rows' sample_weight"):
        covered(ensemble, X, y)


@pytest.mark.filterwarnings("ignore:.*known clusters, with")
def test_subclusters_of_one_row_are_saved_and_covered(tmp_path):
    X, y = draw(np.random.default_rng(0), "normal", 60)
    X, seen = X.assign(row=X.index), X.index % 2 == 0
    save(fit(X[seen], y[seen], subcluster="row", known_clusters=True), tmp_path / "model.slh")
    assert covered(load(tmp_path / "model.slh"), X[~seen], y[~seen]).mean() > 0.87
