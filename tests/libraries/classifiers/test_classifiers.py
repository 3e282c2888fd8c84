import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import StandardScaler
from sklearn.tree import ExtraTreeClassifier
from sklearn.utils.estimator_checks import parametrize_with_checks

from libraries import GLM, BoostedMultinomial, CumulativeLogit, MultinomialGLM
from libraries._classifiers import ExtraTrees

LEARNERS = [MultinomialGLM(), CumulativeLogit(), BoostedMultinomial(10), ExtraTrees(5)]


def exceptions(learner):
    subsampled = {
        "check_sample_weight_equivalence_on_dense_data": "Its trees count and draw rows, not weights."
    }
    return {"check_estimators_empty_data_messages": "Without columns, it predicts the classes' shares."} | (
        subsampled if isinstance(learner, BoostedMultinomial | ExtraTrees) else {}
    )


def draw(chances, rng):
    return (chances.cumsum(axis=1) < rng.random((len(chances), 1))).sum(axis=1)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 3))
    return (
        X * (1, 10, 0.1) + 5,
        draw(softmax(X @ rng.normal(size=(3, 4)), axis=1), rng),
        rng.uniform(0.5, 2, 600),
    )


@parametrize_with_checks(LEARNERS, expected_failed_checks=exceptions)
@pytest.mark.slow
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("penalty", [0, 0.05])
def test_the_multinomial_is_scikit_learns(data, penalty):
    X, y, weights = data
    standard = StandardScaler().fit(X, sample_weight=weights).transform(X)
    peer = LogisticRegression(C=1 / (max(penalty, 1e-12) * weights.sum()), tol=1e-12, max_iter=1000)
    expected = peer.fit(standard, y, weights).predict_proba(standard)
    np.testing.assert_allclose(
        MultinomialGLM(penalty).fit(X, y, weights).predict_proba(X), expected, atol=2e-6
    )


def test_the_cumulative_logit_maximizes_its_likelihood(data):
    X, y, weights = data

    def deviance(parameters):
        below = expit(parameters[:3, None] - (X - 5) @ parameters[3:])
        return -weights @ np.log(
            np.diff(below, axis=0, prepend=0, append=1)[y, np.arange(len(y))].clip(1e-99)
        )

    expected = minimize(deviance, [-1, 0, 1, 0, 0, 0], method="SLSQP", tol=1e-12).x
    fit = CumulativeLogit().fit(X - 5, y, weights)
    np.testing.assert_allclose([*fit.thresholds_, *fit.coef_], expected, rtol=1e-4)


@pytest.mark.parametrize("learner", [MultinomialGLM, CumulativeLogit])
def test_two_classes_give_the_logistic_regression(data, learner):
    X, y, weights = data
    expected = GLM().fit(X, (y > 1) * 1.0, weights).predict(X)
    np.testing.assert_allclose(learner().fit(X, y > 1, weights).predict_proba(X)[:, 1], expected, atol=1e-6)


@pytest.mark.parametrize("learner", [MultinomialGLM, CumulativeLogit])
def test_a_weight_is_a_repeated_row_and_a_copied_column_changes_nothing(data, learner):
    X, y, _ = data
    counts, wide = np.arange(len(y)) % 3, np.column_stack([X, 2 * X[:, 0], np.ones(len(y))])
    expected = learner().fit(X.repeat(counts, axis=0), y.repeat(counts)).predict_proba(X)
    np.testing.assert_allclose(learner().fit(wide, y, counts).predict_proba(wide), expected, atol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("learner", [MultinomialGLM, CumulativeLogit])
def test_separated_classes_are_predicted_with_certainty(data, learner):
    X = data[0]
    y = np.digitize(X[:, 0], [4, 5, 6])
    assert learner().fit(X, y).predict_proba(X)[np.arange(len(y)), y].min() > 0.99


@pytest.mark.parametrize("learner", LEARNERS, ids=str)
def test_without_columns_it_predicts_the_shares(data, learner):
    X, y, weights = data
    found = learner.fit(X[:, :0], y, weights).predict_proba(X[:1, :0])[0]
    np.testing.assert_allclose(found, np.bincount(y, weights) / weights.sum(), atol=1e-7)


def test_boosting_finds_an_interaction():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 2))
    chances = softmax(2 * np.column_stack([np.sign(X[:, 0] * X[:, 1]), X[:, 0] / 2, 0 * X[:, 0]]), axis=1)
    y = draw(chances, rng)
    boosted, linear = (
        log_loss(y[2000:], each.fit(X[:2000], y[:2000]).predict_proba(X[2000:]))
        for each in (BoostedMultinomial(), MultinomialGLM())
    )
    best = log_loss(y[2000:], chances[2000:])
    assert boosted - best < (linear - best) / 3


def test_the_stored_forest_predicts_as_scikit_learns_trees_do(data):
    X, y, _ = data
    forest, random = ExtraTrees(3, random_state=1).fit(X, y), np.random.RandomState(1)
    scores, tree = (
        forest._scores(X),
        ExtraTreeClassifier(min_samples_leaf=3, max_features=0.5, random_state=random),
    )
    expected = np.mean([tree.fit(scores, y).predict_proba(scores) for _ in range(3)], axis=0)
    np.testing.assert_allclose(forest.predict_proba(X), expected)


def test_a_bad_penalty_is_named(data):
    with pytest.raises(ValueError, match="penalty must be a number, 0 or more"):
        MultinomialGLM("l2").fit(*data)
