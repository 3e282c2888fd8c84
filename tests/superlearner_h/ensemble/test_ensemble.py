"""Weights, risks and predictions, against plain calculations and what theory promises."""

import cvxpy
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

from libraries import GLM, Mean
from superlearner_h import ClusterLevel, Pooled, SuperLearner
from tests.helpers import Spy, simulate


def fit(X, y, library="glm", weights=None, **settings):
    return SuperLearner(library, **{"cluster": "id", "cv": 5} | settings).fit(X, y, weights)


def cluster_means(values, ids, weights):
    return values.mul(weights, axis=0).groupby(ids).sum().div(weights.groupby(ids).sum(), axis=0)


@pytest.fixture
def weights(people):
    return pd.Series(np.random.default_rng(1).choice([0.5, 1, 4], len(people)))


def test_out_of_fold_predictions_are_those_of_plain_regressions(people, weights):
    X, y, folds = people[["id", "W", "Z"]], people.score, people.id % 3
    library = {
        "cluster": ClusterLevel(GLM()),
        "pooled": Pooled(GLM()),
        "context": Pooled(GLM(), context=True),
    }
    ensemble = fit(X, y, library, weights, cv=folds)
    means = cluster_means(people[["W", "Z", "score"]], people.id, weights).loc[people.id].to_numpy()
    designs = {
        "cluster": means[:, :2],
        "pooled": X[["W", "Z"]].to_numpy(),
        "context": np.c_[X.W, means[:, :2]],
    }
    for name, design in designs.items():
        for out in (folds == fold for fold in range(3)):
            plain = LinearRegression().fit(design[~out], y[~out], weights[~out]).predict(design[out])
            np.testing.assert_allclose(ensemble.cv_predictions_[name][out], plain)
    np.testing.assert_array_equal(ensemble.folds_, folds)


LOSSES = {
    "squared_error": lambda y, p: (y - p) ** 2,
    "log_loss": lambda y, p: -y * np.log(p) - (1 - y) * np.log(1 - p),
}


@pytest.mark.parametrize("level", ["cluster", "individual"])
@pytest.mark.parametrize("loss", LOSSES)
def test_weights_minimize_the_weighted_risk(X, people, weights, loss, level):
    ensemble = fit(X, people.Y, weights=weights, loss=loss, loss_level=level)
    predictions, y = ensemble.cv_predictions_, people.Y
    if level == "cluster":
        predictions, y = (cluster_means(each, X.id, weights) for each in (predictions, y))
        weights = weights.groupby(X.id).sum()

    def risk(blend):
        return np.average(LOSSES[loss](y, predictions @ blend), weights=weights)

    simplex = {"bounds": [(0, 1)] * 4, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}}
    best = minimize(risk, np.full(4, 0.25), method="SLSQP", tol=1e-13, **simplex)
    np.testing.assert_allclose(ensemble.cv_risk_, [risk(one) for one in np.eye(4)])
    assert risk(ensemble.weights_.to_numpy()) == pytest.approx(best.fun, rel=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_the_ensemble_is_never_worse_than_its_best_candidate_even_on_noise(seed):
    data = simulate(12 + 4 * seed, seed)
    y = data.score if seed % 2 else pd.Series(np.random.default_rng(seed).normal(size=len(data)))
    ensemble = fit(data[["id", "W", "Z"]], y)
    errors = (y - ensemble.cv_predictions_ @ ensemble.weights_).groupby(data.id).mean()
    assert ensemble.weights_.min() >= 0
    assert ensemble.weights_.sum() == pytest.approx(1, abs=1e-12)
    assert np.mean(errors**2) <= ensemble.cv_risk_.min() * (1 + 1e-10)


def test_discrete_picks_the_least_risk(X, people):
    ensemble = fit(X, people.score, metalearner="discrete")
    assert ensemble.weights_[ensemble.cv_risk_.idxmin()] == 1


def test_a_tie_goes_to_the_first(X, people):
    assert fit(X, people.Y, {"b": GLM(), "a": GLM()}).weights_.to_dict() == {"b": 1, "a": 0}
    assert fit(X, people.Y, [GLM()]).weights_.to_dict() == {"glm_pooled": 1}


def test_pooled_least_squares_on_cluster_columns_is_the_cluster_level_fit(X, people):
    """The paper's Appendix C."""
    both = fit(X, people.score, [Pooled(GLM(), ["Z"]), ClusterLevel(GLM(), ["Z"])]).cv_predictions_
    np.testing.assert_allclose(both.glm_pooled, both.glm_cluster)


@pytest.mark.parametrize("outcome", ["Y", "score"])
def test_rows_average_to_their_cluster(X, people, weights, outcome):
    ensemble = fit(X, people[outcome], weights=weights)
    wide = X.assign(W=5 * X.W)
    rows = pd.Series(ensemble.predict(wide, sample_weight=weights))
    expected = ensemble.predict_clusters(wide, sample_weight=weights)
    np.testing.assert_allclose(cluster_means(rows, X.id, weights), expected)
    assert rows.between(0, 1).all() == (outcome == "Y")


def test_rows_stay_sharp_when_a_cluster_level_candidate_wins(people):
    context = people.groupby("id").W.transform("mean")
    y = 3 * context + (people.W - context)
    ensemble = fit(people[["id", "W"]], y, {"cluster": ClusterLevel(GLM()), "pooled": GLM()})
    assert ensemble.weights_["cluster"] == pytest.approx(1)
    assert ensemble.within_weights_["pooled"] > 0.4
    assert np.mean((ensemble.predict(people) - y) ** 2) < np.var(people.W - context) / 100


def test_row_order_ids_index_and_the_scale_of_weights_change_nothing(X, people, weights):
    library = [ClusterLevel(GLM()), GLM(), RandomForestRegressor(5, min_samples_leaf=20)]
    first = fit(X, people.score, library, weights)
    order = np.random.default_rng(2).permutation(len(X))
    other = X.assign(id=[f"school {97 * i % 31}" for i in X.id]).iloc[order].set_axis(order % 7)
    second = fit(other, people.score.to_numpy()[order], library, 1000 * weights.to_numpy()[order])
    np.testing.assert_allclose(second.weights_, first.weights_, atol=1e-9)
    np.testing.assert_allclose(second.predict(other), first.predict(X)[order])
    np.testing.assert_allclose(second.cv_predictions_, first.cv_predictions_.iloc[order])


def test_learners_get_weights_of_mean_one_under_which_clusters_count_equally(people, spied):
    fit(people[["id", "Z"]], people.Y, [Spy()])
    X, _, weights = spied[0]
    assert weights.mean() == pytest.approx(1)
    np.testing.assert_allclose(pd.Series(weights).groupby(X[:, 0]).sum(), len(people) / 30)


def test_a_weight_of_zero_is_the_same_as_dropping_the_row(X, people):
    kept = (np.arange(len(X)) % 4 > 0) & (X.id != 3)
    zeroed = fit(X, people.score.where(kept, 1e6), weights=kept * 1.0, cv=X.id % 5)
    dropped = fit(X[kept], people.score[kept], weights=np.ones(kept.sum()), cv=X.id[kept] % 5)
    np.testing.assert_allclose(zeroed.cv_risk_, dropped.cv_risk_)
    np.testing.assert_allclose(zeroed.predict(X), dropped.predict(X))
    assert "weight zero took no part" in str(zeroed.summary())


def test_groups_do_the_work_of_the_cluster_column(X, people):
    array = X[["W", "Z"]].to_numpy()
    by_groups = SuperLearner("glm", cv=5).fit(array, people.Y, groups=X.id)
    expected = fit(X[["id", "W", "Z"]], people.Y).predict_clusters(X)
    pd.testing.assert_series_equal(
        by_groups.predict_clusters(array, groups=X.id), expected, check_names=False
    )
    with pytest.warns(UserWarning, match="no groups were given"):
        by_groups.predict(array)


def test_without_clusters_each_row_is_its_own(people):
    ensemble = SuperLearner([Mean(), GLM()], cv=4).fit(people[["W"]], people.score)
    np.testing.assert_allclose(ensemble.predict_clusters(people), ensemble.predict(people))


def test_reweighting_equals_fitting_again_and_fits_no_learner(X, people, spied):
    library = [Spy(), ClusterLevel(GLM()), GLM()]
    again = fit(X, people.Y, library, loss="log_loss", loss_level="individual")
    first = fit(X, people.Y, library)
    before = first.weights_
    spied.clear()
    reweighted = first.reweight(loss="log_loss", loss_level="individual")
    assert not spied
    np.testing.assert_allclose(reweighted.predict(X), again.predict(X))
    pd.testing.assert_series_equal(first.weights_, before)


def test_repeats_steady_the_weights(X, people):
    def spread(repeats):
        fits = [fit(X, people.Y, cv=3, repeats=repeats, random_state=seed) for seed in range(8)]
        return np.var([each.weights_ for each in fits], axis=0).sum()

    assert spread(8) < spread(1) / 2


def test_a_metalearner_is_held_to_the_contract(X, people):
    with pytest.raises(ValueError, match="sum to 1"):
        fit(X, people.score, metalearner=lambda *_: np.ones(4))
    with pytest.warns(UserWarning, match="higher risk than the best"):
        overruled = fit(X, people.score, metalearner=lambda *_: np.eye(4)[0])
    assert overruled.weights_[overruled.cv_risk_.idxmin()] == 1


def test_prediction_intervals_are_wider_for_small_clusters_and_honest_when_too_few(X, people):
    ensemble = fit(X, people.score)
    intervals, sizes = ensemble.predict_intervals(X), X.groupby("id").size()
    widths = (intervals.upper - intervals.lower).groupby(sizes).mean()
    assert (np.diff(widths) < 0).all()
    with pytest.warns(UserWarning, match="too few"):
        assert np.isinf(ensemble.predict_intervals(X, confidence=0.99).upper).all()


@pytest.mark.parametrize("level", ["cluster", "individual"])
def test_a_count_is_never_predicted_below_zero(X, level):
    counts = np.random.default_rng(0).poisson(np.exp(X.W + X.Z - 1))
    ensemble = SuperLearner("glm", cluster="id", cv=3, loss_level=level).fit(X, counts)
    assert ensemble.cv_predictions_.min().min() < 0
    rows, intervals = ensemble.predict(X), ensemble.predict_intervals(X)
    assert rows.min() == intervals.lower.min() == 0
    np.testing.assert_allclose(pd.Series(rows).groupby(X.id).mean(), intervals.prediction, atol=1e-12)
    assert ensemble.fit(X, counts + 0.01).predict(X).min() < 0


def test_log_loss_refuses_an_outcome_below_its_floor(X, people):
    with pytest.raises(ValueError, match="keeps predictions above 1e-06"):
        SuperLearner("glm", cluster="id", loss="log_loss").fit(X, people.score * 1e-12)


@pytest.mark.parametrize("fault", ["raises", "gives up"])
def test_the_weights_are_right_when_the_solver_fails(X, people, monkeypatch, fault):
    def broken(problem, **settings):
        if fault == "raises":
            raise cvxpy.SolverError
        return solve(problem, **settings, max_iter=1)

    ensemble, solve = SuperLearner("glm", cluster="id", cv=3).fit(X, people.score), cvxpy.Problem.solve
    monkeypatch.setattr(cvxpy.Problem, "solve", broken)
    np.testing.assert_allclose(ensemble.reweight().weights_, ensemble.weights_, atol=1e-9)


def test_clusters_may_be_a_combination_of_columns(X, people):
    parts = X.assign(site=X.id // 6, id=X.id % 6)
    found = SuperLearner("glm", cluster=["site", "id"], cv=3).fit(parts, people.Y).predict_clusters(parts)
    expected = SuperLearner("glm", cluster="id", cv=3).fit(X, people.Y).predict_clusters(X)
    np.testing.assert_array_equal(found, expected)
    assert (found.index.names, found.index[7]) == (["site", "id"], (1, 1))


@pytest.mark.filterwarnings("error")
def test_a_metalearner_that_shrinks_on_purpose_is_not_overruled(X, people):
    def even(predictions, outcome, weights, loss):
        return np.full(2, 0.5)

    ensemble = SuperLearner([Mean(), GLM()], cluster="id", metalearner=even)
    with pytest.warns(UserWarning, match="shrinks = True"):
        assert ensemble.fit(X, people.score).weights_.tolist() == [0, 1]
    even.shrinks = True
    assert ensemble.fit(X, people.score).weights_.tolist() == ensemble.within_weights_.tolist() == [0.5, 0.5]
