"""The clusters' effects, beside dense algebra and statsmodels' mixed model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from libraries import GLM
from superlearner_h import SuperLearner
from superlearner_h._data import Clusters
from superlearner_h._known.effects import Effects, Evidence
from tests.helpers import nested


@pytest.mark.parametrize("inner", [0.0, 0.6])
def test_effects_are_the_posterior_of_one_dense_regression(inner):
    rng, scales = np.random.default_rng(0), np.array([0.8, 0.3, 1.5])
    rooms = np.repeat(np.arange(6), [1, 3, 4, 2, 5, 1])
    schools, weights = np.array([0, 0, 1, 2, 2, 2])[rooms], np.ones(len(rooms))
    clusters = Clusters(np.bincount(schools), weights, Clusters(np.bincount(rooms), weights))
    columns = np.column_stack([rng.uniform(0.5, 2, 16), rng.normal(size=(16, 2))])
    precisions, residuals = rng.uniform(0.5, 2, 16), rng.normal(size=16)
    effects = Effects.solve(Evidence.gather(clusters, columns, precisions, residuals), scales, inner)

    blocks = [columns * scales * (schools == school)[:, None] for school in range(3)]
    design = np.column_stack([*blocks, np.eye(6)[rooms] * columns[:, :1] * inner])
    prior = design @ design.T
    gain = prior @ np.linalg.inv(prior + np.diag(columns[:, 0] / precisions))
    np.testing.assert_allclose(effects.at(columns, schools, rooms), gain @ residuals)
    variances = effects.variances(columns, schools, rooms, np.arange(16))
    np.testing.assert_allclose(variances, np.diag(prior - gain @ prior))
    sums, members = clusters.subclusters.sum(columns), np.eye(3)[schools]
    variances = effects.variances(sums, clusters.owners, np.arange(6), clusters.owners)
    np.testing.assert_allclose(variances, np.diag(members.T @ (prior - gain @ prior) @ members))


def test_effects_and_their_errors_are_a_mixed_models_where_that_is_right():
    X, outcomes = nested(150, classes=(1, 2), pupils=(2, 12))
    ours = SuperLearner([GLM()], cluster="school", known_clusters=True)
    effects = ours.fit(X[["school", "Z", "C"]], outcomes.score).cluster_effects_
    mixed = smf.mixedlm("score ~ Z + C", X.join(outcomes), groups="school").fit()
    expected = pd.Series({school: each.iloc[0] for school, each in mixed.random_effects.items()})
    errors = [each.iloc[0, 0] ** 0.5 for each in mixed.random_effects_cov.values()]
    assert np.abs(effects.effect - expected).max() < 0.1 * expected.std()
    np.testing.assert_allclose(effects.std_error, errors, rtol=0.03)
    assert effects["size"].tolist() == X.groupby("school").size().tolist()


def test_the_spreads_of_both_levels_are_recovered():
    X, outcomes = nested(400)
    ensemble = SuperLearner("glm", cluster="school", subcluster="class", known_clusters=True)
    prior = ensemble.fit(X, outcomes.score)._model.prior
    found = (
        prior.noise
        * np.array([prior.scales[0], prior.subcluster_scale, 1])
        * prior.basis.variance[0] ** np.array([1, 1, 0.5])
    )
    np.testing.assert_allclose(found, [0.7, 0.7, 1], rtol=0.12)
