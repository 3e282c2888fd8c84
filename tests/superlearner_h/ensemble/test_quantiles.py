"""The absolute and pinball losses."""

import cvxpy
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.metrics import mean_pinball_loss

from libraries import GLM, QuantileRegression
from superlearner_h import Quantile, SuperLearner, evaluate, load, save
from superlearner_h._ensemble import convex
from tests.helpers import nested, study_of
from tmle import TMLE


def skewed(clusters, seed=0):
    """Given W, the outcome is W plus an exponential whose scale is 1, or 3 where V is positive."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(clusters), 10)
    X = pd.DataFrame({"id": ids, "W": rng.normal(size=len(ids)), "V": rng.choice([-1, 1], len(ids))})
    return X, X.W + rng.exponential(2 + X.V)


@pytest.mark.parametrize("rows", [60, 12_000])
def test_the_weights_have_the_least_pinball_risk(rows):
    rng = np.random.default_rng(0)
    y, weights = rng.normal(size=rows), rng.uniform(0.5, 2, rows)
    predictions = y[:, None] / 2 + rng.normal([0, 1, 1.5, 2], 0.5, (rows, 4))
    blend = cvxpy.Variable(4, nonneg=True)
    errors = y - predictions @ blend
    risk = weights / weights.sum() @ cvxpy.maximum(0.8 * errors, -0.2 * errors)
    least = cvxpy.Problem(cvxpy.Minimize(risk), [cvxpy.sum(blend) == 1]).solve(solver="CLARABEL")
    found = predictions @ convex(predictions, y, weights, Quantile(0.8))
    assert mean_pinball_loss(y, found, sample_weight=weights, alpha=0.8) == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("library", ["default", "glm"])
@pytest.mark.parametrize(("loss", "quantile"), [("absolute", 0.5), (Quantile(0.9), 0.9)])
@pytest.mark.slow
def test_rows_and_clusters_each_get_their_own_quantile(library, loss, quantile, tmp_path):
    ensemble, (X, y) = SuperLearner(library, cluster="id", loss=loss, cv=3).fit(*skewed(300)), skewed(1000, 1)
    rows, means = ensemble.predict(X), ensemble.predict_clusters(X)
    assert np.mean(np.abs(rows - X.W - stats.expon.ppf(quantile) * (2 + X.V))) < 0.25
    assert np.mean(y.groupby(X.id).mean() <= means) == pytest.approx(quantile, abs=0.06)
    save(ensemble, tmp_path / "model.slh")
    loaded = load(tmp_path / "model.slh")
    assert loaded.loss == loss
    np.testing.assert_array_equal(loaded.predict(X), rows)


def test_evaluate_scores_each_level_on_its_own_predictions():
    X, outcomes = nested(40)
    y, out = outcomes.score, X.school % 2 == 0
    ensemble = SuperLearner("glm", cluster="school", subcluster="class", loss=Quantile(0.8), cv=100)
    risks = evaluate(ensemble, X, y, cv=out - 1).risks.risk.xs("ensemble", level=1)
    ensemble.fit(X[~out], y[~out])
    X, y, loss = X[out], y[out], Quantile(0.8)
    classes = ensemble.predict_clusters(X, level="class")[pd.MultiIndex.from_frame(X[["school", "class"]])]
    expected = [
        loss(y.groupby(X.school).mean(), ensemble.predict_clusters(X)).mean(),
        loss(y.groupby([X.school, X["class"]]).transform("mean"), classes.to_numpy())
        .groupby(X.school)
        .mean()
        .mean(),
        loss(y, ensemble.predict(X)).groupby(X.school).mean().mean(),
    ]
    np.testing.assert_allclose(risks, expected, rtol=1e-5)


def test_learners_of_the_mean_cannot_pass_for_a_quantile(recwarn):
    X, y = skewed(100)
    with pytest.warns(UserWarning, match=r"0.9 quantile, but 6\d% "):
        SuperLearner([GLM()], cluster="id", loss=Quantile(0.9)).fit(X, y)
    with pytest.warns(UserWarning, match="0.85 quantile"):
        SuperLearner("paper", cluster="id", loss=Quantile(0.85)).fit(X.assign(id=X.id % 10), y)
    SuperLearner([QuantileRegression(0.9)], cluster="id", loss=Quantile(0.9)).fit(X, y)
    assert not recwarn.list


@pytest.mark.parametrize("loss", ["absolute", Quantile(0.9), lambda y, p: np.log(np.cosh(y - p))])
def test_known_clusters_do_not_override_a_loss(loss):
    X, y = skewed(20)
    ensemble = SuperLearner("glm", cluster="id", loss=loss, cv=2)
    knowing = SuperLearner("glm", cluster="id", known_clusters=True, cv=2)
    for action in (
        lambda: ensemble.fit(X, y).update(X[:5], y[:5]),
        lambda: clone(knowing).set_params(library=[GLM()]).fit(X, y).reweight(loss=loss),
        lambda: knowing.set_params(loss=loss).fit(X, y),
        lambda: evaluate(knowing, X, y),
    ):
        with pytest.raises(ValueError, match="estimated for the mean outcome"):
            action()


def test_known_clusters_take_any_loss_that_is_least_at_the_mean():
    X, y = skewed(20)

    def gamma(outcome, prediction):
        return outcome / prediction + np.log(prediction)

    assert (
        len(SuperLearner("glm", cluster="id", known_clusters=True, loss=gamma).fit(X, y + 9).cluster_effects_)
        == 20
    )


def test_what_has_no_useful_quantile_is_refused(people, X):
    for message, action in {
        "strictly between 0 and 1": lambda: Quantile(90),
        "Say which quantile": lambda: SuperLearner(loss=Quantile, cluster="id").fit(X, people.score),
        "Fit again with the new loss": lambda: (
            SuperLearner("glm", cluster="id").fit(X, people.score).reweight(loss="absolute")
        ),
        "binary outcome": lambda: SuperLearner(loss="absolute", cluster="id").fit(X, people.Y),
        "models of the mean": lambda: TMLE(outcome_learner=SuperLearner(loss="absolute")).fit(
            study_of(people)
        ),
    }.items():
        with pytest.raises(ValueError, match=message):
            action()
