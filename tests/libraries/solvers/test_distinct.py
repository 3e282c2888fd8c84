"""Merging the rows that repeat changes no fit."""

import numpy as np
import pytest

from libraries import ElasticNet, Lasso, XGBoost
from libraries._solvers import distinct, distinct_rows


def repeating(family, values=4):
    rng = np.random.default_rng(0)
    X, groups = rng.integers(0, [2, 3, values], (12_000, 3)).astype(float), np.arange(12_000) % 10
    linear = (X[:, 0] - X[:, 1] / 2 + X[:, 0] * X[:, 2] / values) / 2
    y = rng.binomial(1, 1 / (1 + np.exp(-linear))) if family == "binomial" else rng.poisson(np.exp(linear))
    return X, y * 1.0, 1 / (1 + groups % 3), groups


def both_ways(learner, data, monkeypatch):
    merged = learner.fit(*data).predict(data[0])
    monkeypatch.setattr(distinct, "_LEAST_ROWS", 10**9)
    return merged, learner.fit(*data).predict(data[0])


@pytest.mark.parametrize("settings", [{}, {"max_bins": 8}, {"subsample": 0.5}, {"quantile": 0.7}])
@pytest.mark.parametrize("family", ["binomial", "gaussian", "poisson"])
def test_boosted_trees_are_the_same_to_single_precision(family, settings, monkeypatch):
    X, y, weights, _ = data = repeating(family, 20)
    assert distinct_rows(*X.T, y, weights) is not None
    merged, plain = both_ways(XGBoost(25, family=family, **settings), data, monkeypatch)
    np.testing.assert_allclose(merged, plain, rtol=1e-6)


@pytest.mark.parametrize("learner", [Lasso, ElasticNet, lambda family: Lasso(0.01, family)])
@pytest.mark.parametrize("family", ["binomial", "gaussian", "poisson"])
def test_a_penalized_regression_is_the_same(family, learner, monkeypatch):
    np.testing.assert_allclose(*both_ways(learner(family=family), repeating(family), monkeypatch), rtol=1e-8)


def test_rows_that_differ_below_the_rounding_of_their_sum_stay_apart():
    small, large = np.arange(4000) % 2.0, np.full(4000, 1e20)
    rows, kinds = distinct_rows(small)
    np.testing.assert_array_equal(small[rows][kinds], small)
    assert distinct_rows(small, large) is None
