"""Each learner against an independent implementation."""

from itertools import combinations

import numpy as np
import pygam
import pytest
import statsmodels.api as sm
from patsy import dmatrix
from scipy.special import expit
from sklearn import linear_model
from sklearn.ensemble import RandomForestRegressor
from sklearn.preprocessing import PolynomialFeatures

from libraries import (
    GAM,
    GLM,
    BoostedGLM,
    ElasticNet,
    KernelRidge,
    Lasso,
    QuantileRegression,
    RandomForest,
    SplineGLM,
    Stepwise,
    XGBoost,
)


def sample(rows=400, seed=0):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.normal(size=(rows, 3)), np.eye(4)[rng.integers(4, size=rows)][:, 1:]]
    signal = X[:, 0] - 0.5 * X[:, 1] + X[:, 3]
    outcomes = {
        "binary": (rng.random(rows) < expit(signal)) * 1.0,
        "fraction": rng.binomial(7, expit(signal)) / 7,
        "continuous": rng.normal(signal),
    }
    return X, outcomes, rng.uniform(0.2, 3, rows)


X, OUTCOMES, WEIGHTS = sample()


def plain_glm(design, y, weights):
    family = sm.families.Binomial() if y.min() >= 0 else sm.families.Gaussian()
    return sm.GLM(y, design, family, var_weights=weights).fit(tol=1e-12)


@pytest.mark.parametrize("rows", [400, 9000])  # the larger is stored in sparse blocks
@pytest.mark.parametrize("interactions", [False, True])
@pytest.mark.parametrize("outcome", OUTCOMES)
def test_glm_is_statsmodels(outcome, interactions, rows):
    X, outcomes, weights = sample(rows)
    design = PolynomialFeatures(1 + interactions, interaction_only=True).fit_transform(X)
    expected = plain_glm(design[:, design.any(axis=0)], outcomes[outcome], weights).fittedvalues
    found = GLM(interactions=interactions).fit(X, outcomes[outcome], weights).predict(X)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_glm_ignores_units_and_collinear_columns():
    expected = GLM().fit(X, OUTCOMES["binary"]).predict(X)
    awkward = np.c_[1e9 + 1e4 * X[:, :1], 1e-8 * X[:, 1:], X[:, 0] + X[:, 1]]
    np.testing.assert_allclose(GLM().fit(awkward, OUTCOMES["binary"]).predict(awkward), expected, atol=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_glm_solves_the_score_equations_where_newton_steps_overshoot(seed):
    rng = np.random.default_rng(seed)
    X, weights = rng.standard_cauchy(size=(300, 2)), rng.lognormal(0, 2, 300)
    y = np.clip(expit(X @ [0.5, 0.1] - 6), 1e-4, 1 - 1e-4)
    residuals = weights * (y - GLM().fit(X, y, weights).predict(X))
    design = sm.add_constant(X / X.std(axis=0))
    np.testing.assert_allclose(residuals @ design / weights.sum(), 0, atol=1e-9)


def test_glm_follows_a_perfect_predictor():
    y = (X[:, 0] > 0.3) * 1.0
    np.testing.assert_allclose(GLM().fit(X, y).predict(X), y, atol=1e-5)


def test_splines_are_natural_cubic_splines():
    model = SplineGLM().fit(X[:, :1], OUTCOMES["binary"], WEIGHTS)
    low, *inner, high = model.knots_[0]
    x = X[:, 0]
    design = dmatrix("cr(x, knots=inner, lower_bound=low, upper_bound=high) - 1", locals())
    np.testing.assert_allclose(
        model.predict(X[:, :1]), plain_glm(design, OUTCOMES["binary"], WEIGHTS).mu, atol=1e-7
    )


def test_gam_predicts_as_pygam_does():
    features, y = (X[:, :2] - X[:, :2].mean(axis=0)) / X[:, :2].std(axis=0), OUTCOMES["binary"]
    terms = pygam.s(0, n_splines=10, lam=10) + pygam.s(1, n_splines=10, lam=10)
    expected = pygam.LogisticGAM(terms).fit(features, y).predict_mu(1.5 * features)
    np.testing.assert_allclose(GAM().fit(features, y).predict(1.5 * features), expected, atol=1e-5)


def test_the_forest_predicts_as_scikit_learn_does():
    y, forest = OUTCOMES["binary"], RandomForest(10, random_state=3)
    expected = RandomForestRegressor(**forest.get_params()).fit(X, y, np.ones(len(y))).predict(X + 0.1)
    np.testing.assert_allclose(forest.fit(X, y).predict(X + 0.1), expected)


@pytest.mark.parametrize("l1_ratio", [0.3, 1])
def test_the_elastic_net_is_scikit_learns(l1_ratio):
    features, y = ((each - each.mean(axis=0)) / each.std(axis=0) for each in (X, OUTCOMES["continuous"]))
    expected = linear_model.ElasticNet(0.05, l1_ratio=l1_ratio, tol=1e-12).fit(features, y).coef_
    np.testing.assert_allclose(ElasticNet(l1_ratio, 0.05).fit(features, y).coef_, expected, atol=1e-6)


def test_the_logistic_lasso_meets_the_optimality_conditions():
    y, shares = OUTCOMES["fraction"], WEIGHTS / WEIGHTS.sum()
    model = Lasso(0.02).fit(X, y, WEIGHTS, n_required=1)
    centered = X - shares @ X
    pull = (shares * (y - model.predict(X))) @ centered / np.sqrt(shares @ centered**2)
    active = np.flatnonzero(model.coef_)[1:]
    assert pull[0] == pytest.approx(0, abs=1e-6)
    assert 0 < len(active) < 5
    np.testing.assert_allclose(pull[active], 0.02 * np.sign(model.coef_[active]), atol=1e-6)
    assert np.abs(pull).max() < 0.02 + 1e-6


@pytest.mark.parametrize(
    ("learner", "size"),
    [(Lasso(), lambda fit: np.abs(fit.coef_).sum()), (XGBoost(), lambda fit: fit.n_trees_)],
)
def test_tuning_on_whole_clusters_does_not_memorize_them(learner, size):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(40), 20)
    features, noise = rng.normal(size=(40, 30))[groups], rng.normal(size=40)[groups]
    assert size(learner.fit(features, noise, groups=groups)) < size(learner.fit(features, noise)) / 5


def test_a_lasso_with_one_cluster_to_tune_on_keeps_no_covariate():
    y = OUTCOMES["continuous"]
    np.testing.assert_allclose(Lasso().fit(X, y, groups=np.zeros(len(y))).predict(X), y.mean(), atol=1e-6)


def test_stepwise_finds_the_least_aic():
    y, subsets = OUTCOMES["binary"], [list(c) for k in range(1, 7) for c in combinations(range(6), k)]
    best = min(subsets, key=lambda columns: plain_glm(sm.add_constant(X[:, columns]), y, None).aic)
    assert np.flatnonzero(Stepwise().fit(X, y).coef_).tolist() == best


def test_xgboost_splits_on_few_clusters_with_a_rare_outcome():
    x = np.linspace(0, 1, 60)[:, None]
    low, high = (
        XGBoost().fit(x, np.where(x[:, 0] > 0.5, 0.04, 0.01), np.full(60, 1e-4)).predict([[0.1], [0.9]])
    )
    assert (low, high) == pytest.approx((0.01, 0.04), abs=0.003)


@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.97])
@pytest.mark.parametrize("rows", [40, 9000])
@pytest.mark.slow
def test_quantile_regression_solves_the_linear_program(quantile, rows):
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(rows, 2)) * (1, 1000), rng.random(rows) < 0.3]
    y, weights = X[:, 0] + X[:, 2] + rng.standard_t(2, rows), rng.uniform(0.1, 3, rows)
    expected = (
        linear_model.QuantileRegressor(quantile=quantile, alpha=0, solver="highs-ipm")
        .fit(X, y, weights)
        .predict(X)
    )
    collinear = np.c_[X, 2 * X[:, 0]]
    found = QuantileRegression(quantile).fit(collinear, y, weights).predict(collinear)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("learner", [XGBoost(quantile=0.8), BoostedGLM(40, 3, quantile=0.8)], ids=repr)
def test_a_booster_predicts_its_quantile(learner):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (6000, 1))
    y = 100 * (np.abs(X[:, 0]) + rng.exponential(size=6000))
    assert np.mean(np.abs(learner.fit(X, y).predict(X) - 100 * (np.abs(X[:, 0]) + np.log(5)))) < 12


def test_the_kernel_finds_a_smooth_interaction_among_idle_columns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 8))
    truth = np.sin(X[:, 0]) * X[:, 1]
    fitted = KernelRidge(random_state=0).fit(X[:2000], rng.normal(truth, 0.3)[:2000])
    assert np.mean((fitted.predict(X[2000:]) - truth[2000:]) ** 2) < 0.1 * truth.var()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_boosted_glm_starts_from_its_regression(family):
    X = np.random.default_rng(0).normal(size=(4000, 3))
    mean = {"gaussian": 50 + X[:, 0], "binomial": expit(X[:, 0] - 1), "poisson": 0.01 * np.exp(X[:, 0] / 2)}[
        family
    ]
    errors = [
        np.mean((BoostedGLM(trees, family=family).fit(X, mean).predict(X) - mean) ** 2) / mean.var()
        for trees in (1, 30)
    ]
    assert errors[1] < errors[0] < 0.06
