"""Screeners, grids, summaries and the named libraries."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from libraries import (
    GLM,
    CorrelationScreener,
    Lasso,
    LassoScreener,
    RandomForest,
    Stepwise,
    add_cluster_summaries,
    add_network_summaries,
    make_library,
)
from superlearner_h import ClusterLevel, Pooled, SuperLearner
from tests.helpers import Spy, difference, simulate, study_of
from tmle import GComputation

RNG = np.random.default_rng(0)
WIDE = RNG.normal(size=(200, 12))
SIGNAL = RNG.normal(WIDE[:, 2] - WIDE[:, 7])


def test_the_correlation_screener_is_pearsons_test():
    passed = [stats.pearsonr(column, SIGNAL).pvalue <= 0.3 for column in WIDE.T]
    assert CorrelationScreener(0.3).fit(WIDE, SIGNAL).get_support().tolist() == passed


def test_the_lasso_screener_keeps_the_strongest():
    assert LassoScreener(max_columns=2).fit(WIDE, SIGNAL).get_support(indices=True).tolist() == [2, 7]


def test_screening_happens_inside_the_fold(spied):
    pipeline, folds = make_pipeline(CorrelationScreener(0, 1, 1), Spy()), np.arange(200) % 2
    y = np.where(folds == 0, WIDE[:, 0], 3 * WIDE[:, 1])
    SuperLearner([pipeline], cv=folds).fit(WIDE, y)
    kept = [next(i for i in range(12) if seen[0, 0] in WIDE[:, i]) for seen, _, _ in spied]
    assert kept == [1, 1, 0]


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(CorrelationScreener(0, 1, 1), GLM()),
        make_pipeline(LassoScreener(1, 1), GLM()),
        make_pipeline(SelectKBest(f_regression, k=1), GLM()),
        GridSearchCV(make_pipeline(SelectKBest(f_regression), GLM()), {"selectkbest__k": [1]}, cv=2),
        Stepwise(cost=40),
    ],
)
def test_the_exposure_is_never_screened_out(people, learner):
    study = study_of(people, outcome="score", covariates=["W", "kind"])
    found, expected = (
        difference(GComputation(outcome_learner=each, variance="influence").fit(study)).estimate
        for each in (learner, Pooled(GLM(), ["W"]))
    )
    assert found == pytest.approx(expected)


def test_make_library_crosses_everything(X, people):
    library = make_library(
        {"glm": GLM(), "forest": RandomForest(3)},
        grids={"forest": {"max_depth": [1, 2]}},
        columns={"all": None, "own": ["W"]},
        screeners={"": None, "screened": CorrelationScreener()},
    )
    candidate = library["forest(max_depth=2)_own_cluster"]
    assert len(library) == 3 * 2 * 2 * 2
    assert (type(candidate), candidate.columns, candidate.estimator.max_depth) == (ClusterLevel, ["W"], 2)
    assert len(SuperLearner(library, cluster="id", cv=2).fit(X, people.Y).weights_) == 24
    with pytest.raises(ValueError, match="grids names 'tree'"):
        make_library([Lasso()], grids={"tree": {}})


PEOPLE = pd.DataFrame(
    {"who": list("pqrst"), "home": [1, 1, 1, 2, 2], "age": [10, 20, 60, 5, np.nan], "sex": list("fmffm")},
    index=[9, 9, 3, 2, 1],
)


def test_cluster_summaries():
    found = add_cluster_summaries(
        PEOPLE, cluster="home", columns=["age", "sex"], statistics=["max", 0.5, "sum"]
    )
    assert found.age_cluster_max.tolist() == [60, 60, 60, 5, 5]
    assert found.age_cluster_q50.tolist() == [20, 20, 20, 5, 5]
    assert found["sex=f_cluster_sum"].tolist() == [2, 2, 2, 1, 1]


def test_network_summaries():
    def summarize(edges, **more):
        return add_network_summaries(PEOPLE, edges, person="who", cluster="home", columns=["age"], **more)

    edges = [("p", "q"), ("q", "p"), ("p", "r"), ("s", "s")]
    assert summarize(edges).network_degree.tolist() == [2, 1, 1, 0, 0]
    np.testing.assert_array_equal(summarize(edges).age_network_mean, [40, 10, 10, np.nan, np.nan])
    assert summarize(edges, directed=True, statistics=["sum"]).age_network_sum.tolist() == [80, 10, 0, 0, 0]
    with pytest.raises(ValueError, match="joins two clusters"):
        summarize([("p", "s")])
    with pytest.raises(ValueError, match="'z', not found"):
        summarize([("p", "z")])


def test_the_default_library_grows_with_the_data():
    def names(clusters):
        data = simulate(clusters, sizes=(3, 6))
        return set(
            SuperLearner(cluster="id", cv=2).fit(data[["id", "W", "Z", "kind", "A"]], data.Y).weights_.index
        )

    few, many = names(12), names(400)
    assert {name for name in few if name.endswith("cluster")} == {"ridge_cluster"}
    assert many > few | {"glm_cluster", "xgboost_cluster", "xgboost_pooled"}
