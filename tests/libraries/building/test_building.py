"""Grids, summaries and the named libraries."""

import numpy as np
import pandas as pd
import pytest

from libraries import (
    GLM,
    CorrelationScreener,
    Lasso,
    RandomForest,
    add_cluster_summaries,
    add_network_summaries,
    make_library,
)
from superlearner_h import ClusterLevel, SuperLearner

RNG = np.random.default_rng(0)
WIDE = RNG.normal(size=(200, 12))
SIGNAL = RNG.normal(WIDE[:, 2] - WIDE[:, 7])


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
