"""The lasso's inner solver, held to the conditions that define a minimum."""

import numpy as np
import pytest

from libraries import Lasso
from libraries._solvers import FAMILIES, Blocks, Paths
from libraries._solvers.penalized import minimize_penalized


@pytest.mark.parametrize(("rows", "width"), [(50, 1), (50, 12), (10, 25), (400, 130)])
@pytest.mark.parametrize(("lasso", "ridge"), [(0.02, 0), (0.1, 0.1), (0, 0.1), (50, 0)])
@pytest.mark.parametrize("start", [0, 1])
def test_each_of_a_stack_reaches_its_minimum_from_any_start(rows, width, lasso, ridge, start):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4, rows, width)) + 0.5 * rng.normal(size=(4, rows, 1))
    y = X[..., 0] + rng.normal(size=(4, rows))
    grams, targets = X.mT @ X / rows, np.einsum("kij,ki->kj", X, y) / rows
    slopes = minimize_penalized(grams, targets, start * rng.normal(size=(4, width)), lasso=lasso, ridge=ridge)
    pulls = targets - np.einsum("kij,kj->ki", grams, slopes) - ridge * slopes
    np.testing.assert_allclose(pulls[slopes != 0], lasso * np.sign(slopes[slopes != 0]), atol=1e-5)
    assert np.abs(pulls).max() < lasso + 1e-5


def test_copies_of_a_column_share_its_coefficient_as_under_coordinate_descent(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 3))
    y = X @ [1, 0.5, 0] + rng.normal(size=200)
    shared = Lasso(0.05).fit(X[:, [0, 1, 2, 0]], y).coef_
    assert shared[0] + shared[3] == pytest.approx(Lasso(0.05).fit(X, y).coef_[0])
    monkeypatch.setattr("libraries._solvers.penalized._GUESSES", 0)
    np.testing.assert_allclose(shared, Lasso(0.05).fit(X[:, [0, 1, 2, 0]], y).coef_, atol=1e-4)


def test_a_tuning_fold_without_exposed_rows_forgets_what_they_taught_its_start():
    rng = np.random.default_rng(0)
    X, y = np.column_stack([np.arange(40) < 8, rng.normal(size=40)]), rng.normal(size=40)
    design, training = Blocks.build(X, np.ones(40)), 1 - X[None, :, 0]
    ends = []
    for effect in (0.0, 3.0):
        paths = Paths(design, y, training, FAMILIES["gaussian"], 1.0, 2, np.array([0, effect, 0]))
        for _ in range(2):
            paths.step(0.01)
        ends.append(paths.linear)
    np.testing.assert_allclose(*ends, atol=1e-2)
