import numpy as np
import pandas as pd
import polars as pl
import pytest

from libraries import GLM
from superlearner_h import Pooled, SuperLearner, load, save
from superlearner_h._data.ordering import _sort_rows
from tests.helpers import Spy


def fit(X, y, library="glm", **arguments):
    return SuperLearner(library, cluster="id", cv=3).fit(X, y, **arguments)


def test_every_spelling_of_a_column_gives_the_same_fit(X, people):
    plain = X.assign(flag=(X.W > 1) * 1.0, count=np.round(X.W))
    typed = plain.astype({"flag": "boolean", "count": "Int64", "kind": "category", "W": "Float64"})
    expected = fit(plain, people.Y).predict(plain)
    for frame in (typed, plain.astype(object), pl.from_pandas(plain), pl.from_pandas(typed)):
        np.testing.assert_allclose(fit(frame, people.Y.to_numpy()).predict(frame), expected)


def test_missing_values_are_imputed_inside_the_fold_with_an_indicator(people, spied):
    X, folds = people[["id"]].assign(W=people.W.mask(people.index % 5 == 0)), people.id % 2
    ensemble = SuperLearner([Spy()], cluster="id", cv=folds).fit(X, people.Y, np.ones(len(X)))
    for (seen, _, _), training in zip(spied, (X, X[folds != 0], X[folds != 1]), strict=True):
        assert seen[:, 1].sum() == training.W.isna().sum()
        np.testing.assert_allclose(seen[seen[:, 1] == 1, 0], training.W.mean())
    assert f"W ({X.W.isna().sum()})" in str(ensemble.summary())


def test_a_category_of_one_cluster_or_a_new_one_is_no_error(X, people):
    ensemble = fit(X.assign(kind=X.kind.mask(X.id == 4, "rare")), people.Y)
    with pytest.warns(UserWarning, match="'kind'.*'novel'"):
        assert np.isfinite(ensemble.predict(X.assign(kind="novel"))).all()


def test_columns_are_matched_by_name(X, people):
    ensemble = fit(X, people.Y)
    np.testing.assert_array_equal(ensemble.predict(people[people.columns[::-1]]), ensemble.predict(X))
    with pytest.raises(ValueError, match="lack the column 'Z'"):
        ensemble.predict(X.drop(columns="Z"))


def test_ids_that_look_alike_stay_distinct(X, people):
    X = X.assign(id=X.id.astype(str).replace({"2": "01"}))
    assert len(fit(X, people.Y).predict_clusters(X)) == 30


@pytest.mark.parametrize("count", [1, 2, 64, 300])
def test_rows_sort_by_cluster_then_covariates_then_outcome_then_weight(count):
    rng = np.random.default_rng(count)
    clusters, weights = rng.integers(count, size=900), rng.integers(1, 3, 900)
    keys = rng.choice(rng.integers(2**64, size=4, dtype=np.uint64), 900) ^ rng.integers(
        2, size=900, dtype=np.uint64
    )
    outcome = rng.choice([0, 1, np.nan], 900)
    np.testing.assert_array_equal(
        _sort_rows(clusters, keys, outcome, weights), np.lexsort((weights, outcome, keys, clusters))
    )


def test_the_users_frame_is_left_alone(X, people):
    X = X.assign(W=X.W.mask(X.W > 1))
    before = X.copy()
    fit(X, people.Y, Pooled(GLM(), context=True)).predict(X)
    pd.testing.assert_frame_equal(X, before)


def test_a_y_with_another_index_is_refused(X, people):
    with pytest.raises(ValueError, match="index of y disagrees"):
        fit(X, people.Y[::-1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.assign(W=X.W.mask(X.index == 7, np.inf)), "'W' is infinite.*row 7"),
        (lambda X: X.assign(name=[f"person {i}" for i in X.index]), "'name'.*id or free text"),
        (lambda X: X.assign(school=X.id.map("s{}".format)), "'school'.*id"),
        (lambda X: X.assign(day="03/04/2020"), "'day' holds dates.*two ways"),
        (lambda X: X.assign(W=X.W.round().astype(str).mask(X.index == 3, "<5")), "'W'.*'<5' at row 3"),
        (lambda X: X.assign(id=X.id.mask(X.index == 5)), "cluster id 'id'.*missing.*row 5"),
        (lambda X: X.rename(columns={"id": "ID"}), "Did you mean 'ID'"),
        (lambda X: X.rename(columns={"Z": "W"}), "More than one column is named 'W'"),
    ],
)
def test_bad_columns_are_named_before_any_fitting(X, people, spied, change, message):
    with pytest.raises(ValueError, match=message):
        fit(change(X), people.Y, [Spy()])
    assert not spied


def test_bad_outcomes_and_weights_are_named(X, people):
    with pytest.raises(ValueError, match=r"'Y' has 1 missing.*row 2"):
        fit(X, people.Y.mask(people.index == 2))
    with pytest.raises(ValueError, match=r"numbers, or two labels.*SuperLearnerClassifier"):
        fit(X, people.kind)
    with pytest.raises(ValueError, match="zero or more"):
        fit(X, people.Y, sample_weight=people.W)
    with pytest.raises(ValueError, match="between 0 and 1"):
        SuperLearner("glm", cluster="id", loss="log_loss").fit(X, people.score)


def test_too_many_encoded_columns_are_refused():
    X = pd.DataFrame({f"c{i}": pd.Categorical(np.arange(1000) % 20) for i in range(300)})
    with pytest.raises(ValueError, match="5,700 columns"):
        SuperLearner("glm").fit(X, np.arange(1000))


@pytest.mark.filterwarnings("error")
def test_a_value_far_outside_the_training_range_is_named(X, people, tmp_path):
    ensemble = SuperLearner("glm", cluster="id").fit(X, people.score)
    save(ensemble, tmp_path / "model.slh")
    for model in (ensemble, load(tmp_path / "model.slh")):
        model.predict(X.assign(W=X.W * 1.5))
        with pytest.warns(UserWarning, match=r"'W' lies far outside.*1 row.*row 7 \(-99\)"):
            model.predict_clusters(X.assign(W=X.W.mask(X.index == 7, -99)))
