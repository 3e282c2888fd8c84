"""Three levels: pupils in classes in schools."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from libraries import GLM, Mean, make_library
from superlearner_h import ClusterLevel, Pooled, SuperLearner, evaluate
from tests.helpers import Spy, nested

X, OUTCOMES = nested()
ROOMS = [X.school, X["class"]]
WEIGHTS = pd.Series(np.random.default_rng(1).uniform(0.2, 3, len(X)))


def fit(y=OUTCOMES.score, library="glm", weights=None, data=X, **settings):
    return SuperLearner(library, cluster="school", subcluster="class", **settings).fit(data, y, weights)


def means(values, by):
    """Give each row its group's weighted mean."""
    totals = values.mul(WEIGHTS, axis=0).groupby(by).transform("sum")
    return totals.div(WEIGHTS.groupby(by).transform("sum"), axis=0)


def parts(values):
    return [
        means(values, X.school),
        means(values, ROOMS) - means(values, X.school),
        values - means(values, ROOMS),
    ]


def test_the_loss_splits_exactly_and_each_part_has_its_least_weights():
    ensemble = fit(weights=WEIGHTS)
    candidates, roots = ensemble.cv_predictions_, np.sqrt(WEIGHTS.to_numpy())
    found = [ensemble.weights_, ensemble.subcluster_weights_, ensemble.within_weights_]
    risks, blended = [], 0
    for weights, columns, outcome in zip(found, parts(candidates), parts(OUTCOMES.score), strict=True):
        free = cp.Variable(len(weights), nonneg=True)
        squares = cp.sum_squares(cp.multiply(roots, outcome.to_numpy() - columns.to_numpy() @ free))
        risks.append(WEIGHTS @ (outcome - columns @ weights) ** 2)
        assert risks[-1] == pytest.approx(cp.Problem(cp.Minimize(squares), [cp.sum(free) == 1]).solve(), 1e-6)
        blended += columns @ weights
    assert WEIGHTS @ (OUTCOMES.score - blended) ** 2 == pytest.approx(sum(risks), 1e-12)


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("loss_level", ["cluster", "individual"])
def test_averages_agree_from_level_to_level(outcome, loss_level):
    ensemble, wide = fit(OUTCOMES[outcome], loss_level=loss_level), X.assign(W=X.W * 2.5)
    rows = pd.Series(ensemble.predict(wide, sample_weight=WEIGHTS))
    for level, by in (("class", ROOMS), ("school", X.school)):
        expected = ensemble.predict_clusters(wide, sample_weight=WEIGHTS, level=level)
        pd.testing.assert_series_equal(means(rows, by).groupby(by).first(), expected, check_names=False)
    assert outcome == "score" or rows.min() >= 0
    assert outcome != "Y" or rows.max() <= 1


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("known", [False, True])
@pytest.mark.slow
def test_one_subcluster_in_each_cluster_gives_the_fit_of_two_levels(outcome, known):
    lone, y = X.assign(**{"class": 1}), OUTCOMES[outcome]
    two = SuperLearner(cluster="school", known_clusters=known, cv=3).fit(X.drop(columns="class"), y)
    three = fit(y, "default", data=lone, known_clusters=known, cv=3)
    pd.testing.assert_series_equal(three.weights_, two.weights_)
    np.testing.assert_allclose(three.predict(lone), two.predict(X), rtol=1e-9)
    pd.testing.assert_frame_equal(three.predict_intervals(lone), two.predict_intervals(X))


def test_learners_see_the_means_of_their_levels(spied):
    fit(library=[ClusterLevel(Spy(), ["W"], level="class")], cv=2)
    expected = X.assign(y=OUTCOMES.score).groupby(ROOMS)[["W", "y"]].mean().sort_values("W")
    columns, y, _ = max(spied, key=lambda call: len(call[1]))
    np.testing.assert_allclose(np.column_stack([columns, y])[np.argsort(columns[:, 0])], expected)

    fit(library=[Pooled(Spy(), ["C", "W"], context=True, encode=False)], cv=2)
    seen = max(spied, key=lambda call: len(call[1]))[0].sort_values("W")
    expected = X[["C", "W"]].join(
        X.groupby("school")[["C", "W"]].transform("mean").add_suffix(" (cluster mean)")
    )
    expected["W (subcluster mean)"] = X.W.groupby(ROOMS).transform("mean")
    pd.testing.assert_frame_equal(seen.reset_index(drop=True), expected.sort_values("W", ignore_index=True))


def test_a_subclusters_id_is_read_within_its_cluster():
    unique = X.assign(**{"class": X.groupby(ROOMS).ngroup().map("room {}".format)}).sample(
        frac=1, random_state=0
    )
    predicted = fit(OUTCOMES.score[unique.index], data=unique, cv=4).predict(unique.sort_index())
    np.testing.assert_allclose(predicted, fit(cv=4).predict(X))


def test_the_middle_level_lowers_the_held_out_error_where_a_class_has_its_own_context():
    data, outcomes = nested(100)
    settings = {"library": "glm", "cluster": "school", "cv": 3}
    three = evaluate(SuperLearner(**settings, subcluster="class"), data, outcomes.score, cv=3).risks.risk
    two = evaluate(SuperLearner(**settings), data.drop(columns="class"), outcomes.score, cv=3).risks.risk
    assert three.index.unique("level").tolist() == ["cluster", "subcluster", "individual"]
    assert three["individual", "ensemble"] < 0.95 * two["individual", "ensemble"]


def test_levels_are_named_or_refused():
    library = make_library([Mean(), GLM()], levels=["subcluster"])
    assert set(fit(library=library).summary().level) == {"subcluster"}
    with pytest.raises(ValueError, match="Choose from"):
        fit().predict_clusters(X, level="W")
    with pytest.raises(ValueError, match="subcluster="):
        SuperLearner(library, cluster="school").fit(X, OUTCOMES.score)
    with pytest.raises(ValueError, match="class"):
        fit(data=X.assign(**{"class": X["class"].mask(X.index == 3)}))
