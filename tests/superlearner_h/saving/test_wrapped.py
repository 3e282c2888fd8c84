"""Classifiers, pipelines and ensembles inside ensembles are saved."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.impute import KNNImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from libraries import GLM, SVM, Mean
from superlearner_h import Pooled, SuperLearner, SuperLearnerClassifier, load, save
from tests.helpers import choices

pytestmark = pytest.mark.filterwarnings("ignore:.*known clusters, with")


def again(model, tmp_path):
    save(model, tmp_path / "model.slh")
    return load(tmp_path / "model.slh")


@pytest.mark.parametrize(
    ("relabel", "settings"),
    [
        (lambda y: y, {}),
        (lambda y: y == "bus", {"library": "glm", "known_clusters": True}),
        (lambda y: y.astype(pd.CategoricalDtype(["walk", "bus", "car"], True)), {"known_clusters": True}),
        (lambda y: pd.cut(y.index % 7, 3), {"library": [Mean(), GLM()], "loss": "log_loss"}),
    ],
)
@pytest.mark.slow
def test_a_classifier_comes_back_whole(relabel, settings, tmp_path):
    X, y, _ = choices(30)
    y = relabel(y)
    fitted = SuperLearnerClassifier(cluster="id", cv=3, **settings).fit(X[40:], y[40:])
    loaded = again(again(fitted, tmp_path), tmp_path)
    np.testing.assert_array_equal(loaded.predict(X), fitted.predict(X))
    np.testing.assert_array_equal(loaded.predict_proba(X), fitted.predict_proba(X))
    pd.testing.assert_frame_equal(loaded.explain(X[:20]), fitted.explain(X[:20]))
    pd.testing.assert_frame_equal(
        *(each.update(X[:40], y[:40]).predict_clusters(X) for each in (loaded, fitted))
    )


def test_a_pipeline_that_ends_in_an_ensemble_is_saved(X, people, tmp_path):
    scaler = make_column_transformer(
        (StandardScaler(), ["W"]), remainder="passthrough", verbose_feature_names_out=False
    )
    fitted = make_pipeline(scaler.set_output(transform="pandas"), SuperLearner("glm", cluster="id")).fit(
        X, people.Y
    )
    save(fitted, tmp_path / "model.slh")
    loaded = load(tmp_path / "model.slh", trusted=True)
    np.testing.assert_array_equal(loaded.predict(X), fitted.predict(X))
    assert list(loaded.named_steps) == list(fitted.named_steps)


@pytest.mark.filterwarnings("error:.*keeps training rows", "ignore:.*no groups were given")
@pytest.mark.parametrize("wrap", [Pooled, lambda inner: make_pipeline(StandardScaler(), inner)])
def test_an_ensemble_inside_another_is_saved_without_its_rows(X, people, wrap, tmp_path):
    fitted = SuperLearner([Mean(), wrap(SuperLearner("glm", cv=2))], cluster="id", cv=2).fit(X, people.score)
    loaded = again(fitted, tmp_path)
    np.testing.assert_array_equal(loaded.predict(X), fitted.predict(X))
    with zipfile.ZipFile(tmp_path / "model.slh") as archive:
        content = b"".join(map(archive.read, archive.namelist()))
    assert not any(value.tobytes() in content for value in people.score.to_numpy())
    np.testing.assert_array_equal(loaded.fit(X, people.score).predict(X), fitted.predict(X))


def test_a_step_that_keeps_rows_is_pointed_out_and_opens(people, tmp_path):
    X = people[["W", "Z"]].mask(people.index.to_series() == 3, axis=0)
    fitted = make_pipeline(KNNImputer(), SuperLearner("glm", cv=2)).fit(X, people.score)
    with pytest.warns(UserWarning, match="The step 'knnimputer' keeps training rows"):
        np.testing.assert_array_equal(again(fitted, tmp_path).predict(X), fitted.predict(X))


def test_rows_that_an_inner_ensembles_learner_keeps_are_pointed_out(X, people, tmp_path):
    fitted = SuperLearner([SuperLearner([SVM()], cv=2)], cluster="id", cv=2).fit(X, people.score)
    with pytest.warns(UserWarning, match="keeps training rows"):
        save(fitted, tmp_path / "model.slh")


def test_what_cannot_be_saved_gets_a_remedy(X, people, tmp_path):
    search = GridSearchCV(SuperLearner("glm", cluster="id", cv=2), {"repeats": [1]}, cv=2).fit(
        X, people.score
    )
    with pytest.raises(ValueError, match="save its best_estimator_"):
        save(search, tmp_path / "model.slh")
    inner = GridSearchCV(SuperLearner("glm", cv=2), {"repeats": [1]}, cv=2)
    with pytest.raises(ValueError, match="holds a fitted ensemble, with its training rows"):
        save(SuperLearner([inner], cluster="id", cv=2).fit(X, people.score), tmp_path / "model.slh")
    assert not list(tmp_path.iterdir())
