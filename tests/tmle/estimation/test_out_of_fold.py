"""A learner that memorizes the study leaves a TMLE doubly robust, and a regression keeps its numbers."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import VotingRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures
from sklearn.tree import DecisionTreeRegressor

from libraries import GLM, ElasticNet
from superlearner_h import ClusterLevel, Pooled, SuperLearner
from tests.helpers import Intercepts
from tmle import IPTW, TMLE, Study

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SCORE = ClusterLevel(GLM(), ["Z"])


def confounded(count):
    """The effect is 0.5, and the unadjusted difference about 1.3. V is noise that names the cluster."""
    rng = np.random.default_rng(0)
    ids = np.arange(4 * count) // 4
    data = pd.DataFrame({"id": ids, "Z": rng.uniform(-1.7, 1.7, count)[ids], "V": rng.random(count)[ids]})
    data["A"] = (rng.random(count)[ids] < expit(data.Z)) * 1
    data["Y"] = rng.normal(0.5 * data.A + data.Z + rng.normal(0, 0.3, count)[ids], 0.5)
    return data


def difference(estimator, data, **roles):
    study = Study(data, cluster="id", exposure="A", outcome="Y", covariates=["Z", "V"], **roles)
    return estimator.fit(study).table.loc["difference"]


class Disguised(RegressorMixin, BaseEstimator):
    """A nearest neighbor that has coefficients."""

    def fit(self, X, y):
        self.coef_ = np.zeros(X.shape[1])
        self.memory_ = KNeighborsRegressor(1).fit(X, y)
        return self

    def predict(self, X):
        return self.memory_.predict(X)


MEMORIZERS = {
    "mixed model": Pooled(Intercepts(), ["V"]),
    "neighbor": ClusterLevel(KNeighborsRegressor(1), ["V"]),
    "tree": Pooled(DecisionTreeRegressor(), ["V"]),
    "disguised": ClusterLevel(Disguised(), ["V"]),
    "stacked": ClusterLevel(make_pipeline(VotingRegressor([("near", KNeighborsRegressor(1))]), GLM()), ["V"]),
    "dummies": Pooled(make_pipeline(OneHotEncoder(handle_unknown="ignore"), LinearRegression()), ["V"]),
}


@pytest.mark.parametrize("model", ["I", "II"])
@pytest.mark.parametrize("name", MEMORIZERS)
def test_the_right_score_mends_an_outcome_learner_that_memorizes(name, model):
    found = difference(
        TMLE(model, outcome_learner=MEMORIZERS[name], propensity_learner=SCORE), confounded(1500)
    )
    assert abs(found.estimate - 0.5) < 3 * found.std_error < 0.4


@pytest.mark.parametrize(
    "learner", [Disguised(), make_pipeline(PolynomialFeatures(2), Ridge(10)), ElasticNet(0.0, 0.1)], ids=repr
)
@pytest.mark.parametrize("count", [36, 60])
def test_a_regression_on_more_columns_than_clusters_is_no_exception(learner, count):
    data = confounded(count)
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(60, 70))[data.id]).add_prefix("noise ")
    study = Study(
        data.join(noise), cluster="id", exposure="A", outcome="Y", covariates=["Z", *noise], randomized=True
    )
    learner = SuperLearner([ClusterLevel(learner)], cv=5)
    usual, crossed = (
        TMLE(outcome_learner=learner, cross_fit=choice).fit(study).table.estimate for choice in (False, True)
    )
    assert usual["difference"] == pytest.approx(crossed["difference"])


def test_a_score_that_memorizes_still_adjusts():
    neighbors = ClusterLevel(KNeighborsRegressor(100), ["Z"])
    data = confounded(1500)
    result = IPTW(propensity_learner=neighbors).fit(
        Study(data, cluster="id", exposure="A", outcome="Y", covariates=["Z", "V"])
    )
    crossed = difference(IPTW(propensity_learner=neighbors, cross_fit=True), data)
    assert abs(result.table.estimate["difference"] - 0.5) < 3 * crossed.std_error < 0.3
    assert any("out of fold" in note for note in result.notes)
    assert result.table.estimate["difference"] == pytest.approx(crossed.estimate, abs=crossed.std_error)


def test_weighting_alone_refuses_a_score_that_is_too_sure_and_names_what_mends_it():
    neighbors = ClusterLevel(KNeighborsRegressor(5), ["Z"])
    data = confounded(1500)
    for bounds in (None, (0.01, 0.99)):
        with pytest.raises(ValueError, match="smoother propensity_learner"):
            difference(IPTW(propensity_learner=neighbors, propensity_bounds=bounds), data)
    found = difference(IPTW(propensity_learner=["glm", neighbors]), data)
    assert abs(found.estimate - 0.5) < 3 * found.std_error < 0.3


@pytest.mark.parametrize("count", [30, 200])
def test_a_lone_learner_gives_the_cross_validated_tmle_on_the_same_folds(count):
    learner = SuperLearner([MEMORIZERS["neighbor"]], cv=5)
    data = confounded(count)
    estimates = [
        difference(TMLE(outcome_learner=learner, **settings), data, randomized=True).estimate
        for settings in ({}, {"variance": "influence"}, {"cross_fit": True})
    ]
    np.testing.assert_allclose(estimates, estimates[0])


def test_held_out_residuals_are_averaged_with_the_score_as_a_weight():
    data = confounded(200)
    data["Y"] += 1000 * (data.index == 0) - 1000 * (data.index == 1)  # on so wide a range, a logit is a line
    means = data.groupby("id").mean()
    folds = means.index % 5
    learner = SuperLearner([MEMORIZERS["neighbor"]], cv=data.id % 5)
    found = difference(TMLE(outcome_learner=learner, propensity_learner=SCORE), data)

    score = GLM().fit(means[["Z"]], means.A).predict(means[["Z"]])
    expected = 0
    for arm, sign, chance in [(1, 1, score), (0, -1, 1 - score)]:
        predicted = np.zeros(200)
        for fold in range(5):
            fit = KNeighborsRegressor(1).fit(means[["A", "V"]][folds != fold], means.Y[folds != fold])
            predicted[folds == fold] = fit.predict(means[["A", "V"]][folds == fold].assign(A=arm))
        residual = np.average(means.Y - predicted, weights=(arm == means.A) / chance)
        expected += sign * (predicted.mean() + residual)
    assert found.estimate == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("count", [12, 200])
def test_another_package_s_regression_is_targeted_in_sample(count):
    data = confounded(count)
    ours, theirs = (
        difference(TMLE(outcome_learner=ClusterLevel(learner), propensity_learner=SCORE), data)
        for learner in (GLM(), LinearRegression())
    )
    np.testing.assert_allclose(theirs, ours, rtol=1e-6)


@pytest.mark.slow
def test_repeats_average_the_out_of_fold_predictions():
    data = confounded(60)
    learner = SuperLearner([MEMORIZERS["neighbor"]], cv=3)

    def spread(repeats):
        estimators = [
            TMLE(outcome_learner=learner, repeats=repeats, random_state=seed, variance="influence")
            for seed in range(8)
        ]
        return np.std([difference(each, data, randomized=True).estimate for each in estimators])

    assert spread(8) < 0.7 * spread(1)
