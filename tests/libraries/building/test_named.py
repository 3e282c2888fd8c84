"""The default library: no cliffs, no blow-ups, and the same learners in a causal analysis."""

import numpy as np
import pandas as pd
import pytest

from superlearner_h import SuperLearner, load, save
from tests.helpers import simulate, study_of
from tmle import GComputation

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside its training range")


def corners(clusters, rows, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(rows, 3)), columns=list("abc")).assign(id=np.arange(rows) % clusters)
    return X, 3 * ((X.a > 0.5) & (X.b.abs() > 0.7)) + 0.5 * rng.normal(size=rows)


@pytest.mark.parametrize(("clusters", "rows", "most"), [(4, 2000, 0.4), (19, 2000, 0.4), (25, 250, 0.75)])
def test_trees_enter_at_any_size(clusters, rows, most):
    """The noise has a variance of 0.25, and a regression leaves 1."""
    X, y = corners(50, 3000, 1)
    assert (
        np.mean((SuperLearner(cluster="id", cv=3).fit(*corners(clusters, rows)).predict(X) - y) ** 2) < most
    )


@pytest.mark.parametrize("knows", [False, True])
@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.slow
def test_one_odd_value_moves_a_prediction_by_a_bounded_amount(knows, counts):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(40), 10)
    X = pd.DataFrame({"id": ids, "W": rng.lognormal(size=400), "V": rng.normal(size=400)})
    signal = np.log(X.W) * rng.normal(0.5, 0.3, 40)[ids] + X.V / 2
    y = rng.poisson(np.exp(signal)) if counts else rng.normal(signal, 0.3)
    ensemble = SuperLearner(cluster="id", known_clusters=knows, cv=3).fit(X, y)
    for column in ("W", "V"):
        far, further = (
            ensemble.predict(X.assign(**{column: X[column].mask(X.index % 10 == 0, odd)}))
            for odd in (1e4, 1e9)
        )
        np.testing.assert_allclose(far, further)
        assert y.min() - np.ptp(y) / 2 < far.min() < far.max() < y.max() + np.ptp(y) / 2


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_the_thorough_library_adds_to_the_default_and_is_saved_without_rows_or_trust(tmp_path):
    X, y = corners(30, 300)
    default, thorough = (SuperLearner(name, cluster="id", cv=2).fit(X, y) for name in ("default", "thorough"))
    assert set(thorough.weights_.index) > set(default.weights_.index)
    save(thorough, tmp_path / "model.slh")
    np.testing.assert_array_equal(load(tmp_path / "model.slh").predict(X), thorough.predict(X))


def test_a_cluster_level_regression_enters_once_the_clusters_can_determine_it():
    def names(clusters):
        data = simulate(clusters, sizes=(3, 6))
        return set(
            SuperLearner(cluster="id", cv=2).fit(data[["id", "W", "Z", "kind"]], data.Y).weights_.index
        )

    assert names(200) - names(19) == {"glm_cluster", "glm_context", "spline_cluster", "interactions_pooled"}


@pytest.mark.parametrize(
    ("clusters", "left_out"),
    [
        (12, {"ranks_pooled", "boosted_glm_pooled", "kernel_pooled", "xgboost_context"}),
        (100, {"ranks_pooled", "boosted_glm_pooled", "kernel_pooled"}),
        (320, {"ranks_pooled"}),
    ],
)
def test_a_nuisance_model_has_the_learners_for_prediction_less_the_costly(clusters, left_out):
    data = simulate(clusters)
    study = study_of(data, outcome="score")
    nuisance = GComputation(variance="influence").fit(study).outcome_ensemble
    ensemble = SuperLearner(cluster="id", cv=2).fit(data[["id", "A", *study.covariates]], data.score)
    assert set(nuisance.weights_.index) == set(ensemble.weights_.index) - left_out
