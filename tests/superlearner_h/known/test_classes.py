"""Known clusters with three classes or more."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import log_loss

from libraries import Mean, MultinomialGLM
from superlearner_h import ClusterLevel, Pooled, SuperLearnerClassifier, load, save
from tests.helpers import choices

X, Y, CHANCES = choices(150, spread=1.2)
LATER = X.index % 4 == 0


def fit(library="glm", X=X[~LATER], y=Y[~LATER], **settings):
    settings = {"cluster": "id", "cv": 4, "known_clusters": True} | settings
    return SuperLearnerClassifier(library, **settings).fit(X, y)


def excess(model, chances=CHANCES):
    """Return the divergence of the later rows' probabilities from the true ones."""
    return np.mean(np.sum(chances[LATER] * np.log(chances[LATER] / model.predict_proba(X[LATER])), axis=1))


def test_dirichlet_shares_are_predicted_by_their_posterior_mean():
    rng, prior = np.random.default_rng(0), np.array([2, 1, 0.5, 0.5])
    counts = rng.multinomial(10, rng.dirichlet(prior, 1500))
    data = pd.DataFrame({"id": np.arange(1500).repeat(10)})
    model = fit([ClusterLevel(Mean())], data, np.tile(np.arange(4), 1500).repeat(counts.ravel()))
    expected = (counts + prior) / (10 + prior.sum())
    assert np.abs(model.predict_clusters(data) - expected).to_numpy().mean() < 0.004
    np.testing.assert_allclose(model.cluster_effects_, expected - prior / 4, atol=0.03)


@pytest.mark.parametrize("library", ["glm", "default"])
@pytest.mark.slow
def test_knowing_clusters_helps_where_they_differ_and_costs_little_where_not(library):
    assert excess(fit(library)) < 0.45 * excess(fit(library, known_clusters=False))
    _, y, chances = choices(150, spread=0)
    known, new = (excess(fit(library, y=y[~LATER], known_clusters=each), chances) for each in (True, False))
    assert known < new + 0.003


@pytest.mark.slow
def test_a_learner_that_memorizes_its_clusters_does_not_count_them_twice():
    forest = Pooled(RandomForestClassifier(40, min_samples_leaf=8), context=True)
    assert excess(fit([forest])) < 0.75 * excess(fit([forest], known_clusters=False))


def test_a_known_row_may_come_alone_and_a_new_cluster_is_predicted_as_usual():
    model, plain = fit(), fit(known_clusters=False)
    np.testing.assert_allclose(model.predict_proba(X[7:8]), model.predict_proba(X)[7:8])
    new = X.assign(id=X.id + 1000)
    np.testing.assert_allclose(model.predict_proba(new), plain.predict_proba(new))


def test_updates_add_up_in_any_batches_and_teach_new_clusters():
    plain = fit([MultinomialGLM()], X[X.id < 75], Y[X.id < 75], known_clusters=False)
    history, later = ~LATER & (X.id >= 75), LATER & (X.id >= 75)
    whole, first = plain.update(X[history], Y[history]), history & (Y == "bus")
    parts = plain.update(X[first], Y[first]).update(X[history & ~first], Y[history & ~first])
    np.testing.assert_allclose(parts.predict_proba(X[later]), whole.predict_proba(X[later]))
    assert log_loss(Y[later], whole.predict_proba(X[later])) < 0.9 * log_loss(
        Y[later], plain.predict_proba(X[later])
    )
    with pytest.warns(UserWarning, match="count twice"):
        whole.update(X[history], Y[history])
    with pytest.raises(ValueError, match=r"is 'boat'.*as in training"):
        whole.update(X[:1], ["boat"])


def test_subclusters_have_effects_of_their_own():
    data = X.assign(town=X.id // 5)
    both = fit(X=data[~LATER], cluster="town", subcluster="id")
    towns = fit(X=data[~LATER].drop(columns="id"), cluster="town")
    assert log_loss(Y[LATER], both.predict_proba(data[LATER])) < 0.9 * log_loss(
        Y[LATER], towns.predict_proba(data[LATER])
    )
    assert both.subcluster_effects_.shape == (150, 3)
    assert both.subcluster_effects_.std().min() > 3 * both.cluster_effects_.std().max()
    np.testing.assert_allclose(both.subcluster_effects_.sum(axis=1), 0, atol=1e-12)


def test_a_clusters_own_slopes_are_learned_and_saved(tmp_path):
    data, _, _ = choices(60, sizes=(60, 80))
    rng, later = np.random.default_rng(0), data.index % 4 == 0
    chances = softmax(data[["W"]].to_numpy() * rng.normal(0, 1.5, (60, 3))[data.id], axis=1)
    y = (chances.cumsum(axis=1) < rng.random((len(data), 1))).sum(axis=1)
    model = fit("glm", data[~later], y[~later])
    found, best = (log_loss(y[later], each) for each in (model.predict_proba(data[later]), chances[later]))
    assert found - best < (np.log(3) - best) / 3
    with pytest.warns(UserWarning, match="60 known clusters"):
        save(model, tmp_path / "model.slh")
    np.testing.assert_array_equal(load(tmp_path / "model.slh").predict_proba(data), model.predict_proba(data))


def test_ordered_classes_borrow_from_their_neighbors():
    rng = np.random.default_rng(0)
    latent = X.W + rng.normal(0, 1.5, 150)[X.id] + rng.logistic(size=len(X))
    y = pd.qcut(latent, 8, labels=False)
    ordered, plain = (
        log_loss(y[LATER], fit([MultinomialGLM()], y=y[~LATER], ordered=each).predict_proba(X[LATER]))
        for each in (True, False)
    )
    assert ordered < plain - 0.02
