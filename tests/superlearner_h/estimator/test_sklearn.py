import pickle

import numpy as np
import pytest
from sklearn import clone, config_context
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from libraries import GLM, Lasso, Mean
from superlearner_h import ClusterLevel, Pooled, SuperLearner, SuperLearnerClassifier

EXCEPTIONS = {
    "check_sample_weight_equivalence_on_dense_data": (
        "A repeated row is a new cluster, and may fall in another fold. A weighted row is one cluster."
    ),
}


@parametrize_with_checks(
    [SuperLearner([Mean(), GLM()], cv=3), SuperLearnerClassifier("glm", cv=3)],
    expected_failed_checks=lambda _: EXCEPTIONS,
)
@pytest.mark.slow
def test_estimator_checks(estimator, check):
    check(estimator)


def test_nested_parameters_reach_a_clone_alone():
    ensemble = SuperLearner({"lasso": Pooled(Lasso()), "glm": GLM()})
    changed = clone(ensemble).set_params(library__lasso__estimator__penalty=0.1, library__glm=Mean())
    assert changed.get_params()["library__lasso__estimator__penalty"] == 0.1
    assert isinstance(changed.library["glm"], Mean)
    assert ensemble.library["lasso"].estimator.penalty is None


def test_grid_search_finds_the_useful_columns(X, people):
    ensemble = SuperLearner({"glm": Pooled(GLM())}, cluster="id", cv=2)
    search = GridSearchCV(ensemble, {"library__glm__columns": [["kind"], ["W"]]}, cv=GroupKFold(3))
    assert search.fit(X, people.score, groups=X.id).best_params_ == {"library__glm__columns": ["W"]}


def test_cross_val_predict_equals_a_loop(X, people):
    ensemble, splitter = SuperLearner("glm", cluster="id", cv=3), GroupKFold(3)
    found = cross_val_predict(ensemble, X, people.Y, groups=X.id, cv=splitter)
    for train, test in splitter.split(X, groups=X.id):
        expected = clone(ensemble).fit(X.iloc[train], people.Y[train]).predict(X.iloc[test])
        np.testing.assert_allclose(found[test], expected)


def test_groups_and_weights_are_routed_through_a_pipeline(people):
    X, y, ids, weights = people[["W", "Z"]], people.score, people.id, 1 + people.index % 3
    ensemble = SuperLearner([ClusterLevel(GLM()), GLM()], cv=ids % 3)
    expected = clone(ensemble).fit(X, y, weights, ids).predict(X, ids)
    with config_context(enable_metadata_routing=True):
        ensemble.set_fit_request(groups=True, sample_weight=True).set_predict_request(groups=True)
        pipeline = make_pipeline(StandardScaler().set_fit_request(sample_weight=False), ensemble)
        found = pipeline.fit(X, y, groups=ids, sample_weight=weights).predict(X, groups=ids)
    np.testing.assert_allclose(found, expected)


def test_text_labels_have_probabilities(X, people):
    numbers = SuperLearner("glm", cluster="id", cv=3).fit(X, people.Y)
    labels = clone(numbers).fit(X, people.Y.map({0: "healthy", 1: "sick"}))
    assert list(labels.classes_) == ["healthy", "sick"]
    assert list(labels.feature_names_in_) == list(X.columns)
    np.testing.assert_allclose(labels.predict_proba(X), np.c_[1 - numbers.predict(X), numbers.predict(X)])
    with pytest.raises(AttributeError):
        clone(numbers).fit(X, people.score).predict_proba(X)


def test_pickling_keeps_everything(X, people):
    ensemble = SuperLearner("glm", cluster="id", cv=3).fit(X, people.Y)
    copy = pickle.loads(pickle.dumps(ensemble))
    np.testing.assert_array_equal(copy.predict(X), ensemble.predict(X))
    assert copy.cv_predictions_.equals(ensemble.cv_predictions_)
