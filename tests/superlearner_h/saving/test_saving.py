import io
import json
import os
import zipfile

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, PolynomialFeatures, SplineTransformer, StandardScaler

from libraries import GAM, GLM, SVM, RandomForest, SplineGLM, XGBoost
from superlearner_h import ClusterLevel, Pooled, SuperLearner, load, save
from tests.helpers import Spy, python


def fit(X, y, library="glm", cv=3):
    return SuperLearner(library, cluster="id", cv=cv).fit(X, y)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.slh"


def rewrite(path, change):
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name).decode()) if name == "manifest.json" else old.read(name))


@pytest.mark.slow
def test_a_loaded_model_answers_alike(X, people, path):
    X = X.assign(W=X.W.mask(X.W > 1.5))
    ensemble = fit(X, people.Y.map({0: "no", 1: "yes"}), "default")
    save(ensemble, path)
    loaded = load(path)
    np.testing.assert_array_equal(loaded.predict_proba(X), ensemble.predict_proba(X))
    pd.testing.assert_frame_equal(loaded.predict_intervals(X), ensemble.predict_intervals(X))
    assert str(loaded.summary()) == str(ensemble.summary())
    assert loaded.get_params() == ensemble.get_params()
    manifest = json.loads(zipfile.ZipFile(path).read("manifest.json"))
    assert (manifest["format_version"], manifest["versions"]["numpy"]) == (7, np.__version__)


@pytest.mark.parametrize("spelling", [pd.Index, pd.Series, np.array, set, tuple])
def test_columns_may_be_listed_in_any_way(X, people, path, spelling):
    save(fit(X, people.Y, Pooled(GLM(), spelling(["W"]))), path)
    assert list(load(path).library.columns) == ["W"]


def test_the_file_holds_no_training_rows(X, people, path):
    X = X.assign(id=X.id.map("clinic-{}".format))
    save(fit(X, people.score, [GLM(), XGBoost(), RandomForest(3), Ridge()], cv=people.id % 3), path)
    with zipfile.ZipFile(path) as archive:
        content = b"".join(archive.read(name) for name in archive.namelist())
    assert b"clinic-" not in content
    for value in [*X.W, *people.score]:
        assert np.float64(value).tobytes() not in content
        assert repr(value).encode() not in content
    with pytest.raises(AttributeError, match="holds no training rows"):
        _ = load(path).cv_predictions_


class Hoarder(Spy):
    """Keeps a few rows, under a name that says nothing, in the form that `how` names."""

    def __init__(self, how=""):
        self.how = how

    def fit(self, X, y, sample_weight=None):
        forms = {
            "lists": X[:5].tolist(),
            "columns": X[:9].T.astype(np.float32),
            "some columns": X[:4, [1, 0]],
        }
        self.q_, self.mean_ = forms[self.how], y.mean()
        return self


@pytest.mark.parametrize(
    "learner",
    [
        SVM(),
        KNeighborsRegressor(algorithm="brute"),
        make_pipeline(Nystroem(n_components=10), Ridge()),
        make_pipeline(StandardScaler(), PCA(2), Nystroem(n_components=10), Ridge()),
        ClusterLevel(make_pipeline(Nystroem(n_components=5), Ridge())),
        *map(Hoarder, ["lists", "columns", "some columns"]),
    ],
)
@pytest.mark.slow
def test_saving_says_when_a_learner_keeps_rows_and_says_so_again(X, people, path, learner):
    with pytest.warns(UserWarning, match="'keeper' keeps training rows"):
        save(fit(X, people.score, {"keeper": learner}), path)
    with pytest.warns(UserWarning, match="'keeper' keeps training rows"):
        save(load(path, trusted=True), path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("columns", [None, ["kind"], ["W"]])
@pytest.mark.slow
def test_learners_that_keep_no_rows_draw_no_warning(X, people, path, columns):
    steps = [MinMaxScaler(), PolynomialFeatures(), PCA(1), SplineTransformer(knots="quantile")]
    learners = [
        GLM(interactions=True),
        GAM(),
        SplineGLM(),
        RandomForest(3),
        *(make_pipeline(s, Ridge()) for s in steps),
    ]
    save(
        fit(X, people.score, [kind(each, columns) for each in learners for kind in (Pooled, ClusterLevel)]),
        path,
    )
    assert len(load(path, trusted=True).weights_) == 16


def test_merged_ids_are_not_in_the_file(X, people, path):
    save(fit(X.assign(id=X.id.map("clinic {}".format) + np.where(X.index % 2, " ", "")), people.Y), path)
    assert "were merged" in str(load(path).summary().notes)
    assert b"clinic" not in zipfile.ZipFile(path).read("manifest.json")


@pytest.mark.slow
def test_a_damaged_model_gives_an_error_or_a_prediction(tmp_path):
    """In a process of its own, because the fault would be a crash."""
    counts = json.loads(
        python("from tests.superlearner_h.saving import damage; damage.main()", tmp_path, timeout=300)
    )
    assert counts["refused"] > 100
    assert counts["predicted"] > 100


def test_a_vast_count_of_effects_is_refused_before_it_is_used(X, people, path):
    save(fit(X, people.Y), path)
    rewrite(path, lambda text: text.replace('["effects", 0]', '["effects", 2000000000]'))
    with pytest.raises(ValueError, match="the effects do not fit"):
        load(path)


def test_unknown_code_runs_only_when_trusted(X, people, path):
    ensemble = fit(X, people.score, [Spy(), Ridge()])
    save(ensemble, path)
    with pytest.raises(ValueError, match=r"tests.helpers.Spy.*trusted=True"):
        load(path)
    np.testing.assert_array_equal(load(path, trusted=True).predict(X), ensemble.predict(X))


def test_a_file_cannot_name_a_class_of_its_choice(X, people, path):
    save(fit(X, people.Y), path)
    rewrite(path, lambda text: text.replace('"GLM"', '"collections.Counter"'))
    with pytest.raises(ValueError, match="Install the package that publishes it"):
        load(path)


def test_damaged_and_newer_files_get_clear_errors(X, people, path):
    save(fit(X, people.Y), path)
    whole = path.read_bytes()
    rewrite(path, lambda text: text.replace('"format_version": 7', '"format_version": 8'))
    with pytest.raises(ValueError, match=r"newer release.*Upgrade"):
        load(path)
    for content in (b"", whole[:100], whole[:-30]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            load(path)


def test_a_failed_save_leaves_the_old_file(X, people, path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ValueError, match="No space left"):
        save(fit(X, people.Y), path)
    assert [(file, file.read_bytes()) for file in path.parent.iterdir()] == [(path, b"old")]


@pytest.mark.parametrize("key", ["split_indices", "left_children", "right_children"])
def test_a_tree_that_points_outside_itself_is_refused(X, people, path, key):
    save(fit(X, people.score, [XGBoost(3, early_stopping=False)]), path)
    ensemble = load(path)
    (fitted,) = ensemble._model.ensemble.fits.values()
    stored = bytearray(fitted.model.trees_)
    first = stored.index(key.encode()) + len(key) + len(b"[$l#L") + 8
    stored[first : first + 4] = (2_000_000_000).to_bytes(4, "big")
    fitted.model.trees_ = np.frombuffer(stored, dtype=np.uint8)
    save(ensemble, path)
    with pytest.raises(ValueError, match=r"damaged.*points past its nodes or columns"):
        load(path)
