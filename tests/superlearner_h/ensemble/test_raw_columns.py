"""`encode=False`: the learner gets the user's own columns."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from libraries import GLM
from superlearner_h import Pooled, SuperLearner, load, save
from tests.helpers import Spy, difference, simulate, study_of
from tmle import TMLE


def by_name(numbers, text):
    steps = [("numbers", "passthrough", numbers), ("text", OneHotEncoder(drop="first"), text)]
    return Pooled(make_pipeline(ColumnTransformer(steps), LinearRegression()), encode=False)


def test_names_types_categories_and_missing_values_arrive_as_they_were(people, spied):
    X = people[["id", "W", "kind"]].assign(
        W=people.W.mask(people.index % 7 == 0),
        kind=people.kind.mask(people.index % 5 == 0),
        grade=pd.Categorical(people.kind, ["c", "unused", "a", "b"], ordered=True),
        tall=people.W > 0,
        row=people.index,
    )
    SuperLearner([Pooled(Spy(), encode=False)], cluster="id", cv=2).fit(X, people.score)
    seen = max(spied, key=lambda call: len(call[1]))[0]
    pd.testing.assert_frame_equal(seen.sort_values("row", ignore_index=True), X.drop(columns="id"))


def test_a_column_transformer_picks_by_name_and_is_saved(X, people, tmp_path):
    raw = SuperLearner([by_name(["W", "Z"], ["kind"])], cluster="id").fit(X, people.score)
    expected = SuperLearner([GLM()], cluster="id").fit(X, people.score).predict(X)
    np.testing.assert_allclose(raw.predict(X[X.columns[::-1]]), expected)
    save(raw, tmp_path / "raw.slh")
    np.testing.assert_allclose(load(tmp_path / "raw.slh", trusted=True).predict(X), expected)


@pytest.mark.parametrize("model", ["I", "II"])
@pytest.mark.parametrize("labels", [None, {0: "usual", 1: "new"}, {0: False, 1: True}])
@pytest.mark.parametrize("names_it", [True, False])
@pytest.mark.slow
def test_in_a_tmle_the_exposure_is_a_named_column_that_cannot_be_dropped(people, model, labels, names_it):
    data = people.assign(A=people.A.map(labels)) if labels else people
    study = study_of(data, outcome="score", covariates=["W", "kind"], treated=labels[1] if labels else 1)
    raw = by_name(["W"], ["kind", *["A"] * names_it])
    found, expected = (
        difference(TMLE(model=model, outcome_learner=each, propensity_learner=GLM()).fit(study))
        for each in (raw, LinearRegression())
    )
    assert found.estimate == pytest.approx(expected.estimate)


def boosters(name):
    if name == "sklearn":
        return HistGradientBoostingRegressor(max_iter=8, max_depth=1, learning_rate=0.9)
    if name == "lightgbm":
        settings = {"min_data_per_group": 5, "cat_smooth": 1, "cat_l2": 0, "verbose": -1}
        return pytest.importorskip(name).LGBMRegressor(
            n_estimators=8, max_depth=1, learning_rate=0.9, **settings
        )
    return pytest.importorskip(name).CatBoostRegressor(8, 0.9, 2, verbose=False, allow_writing_files=False)


@pytest.mark.parametrize("name", ["sklearn", "lightgbm", "catboost"])
@pytest.mark.parametrize("dtype", ["str", "category"])
def test_boosters_use_their_own_handling_of_categories(name, dtype):
    """Eight stumps on dummies, or on codes, could not tell twenty odd districts from twenty even ones."""
    people, rng = simulate(150), np.random.default_rng(0)
    district = pd.Series(rng.integers(40, size=len(people)))
    X = people[["id"]].assign(
        district=district.map("d{:02}".format).mask(people.index % 50 == 0).astype(dtype)
    )
    ensemble = SuperLearner([Pooled(boosters(name), encode=False)], cluster="id", cv=2)
    ensemble.fit(X, rng.normal(district % 2 * 4, 0.1))
    some = X[district > 20].astype({"district": "str"}).astype({"district": dtype})  # other codes
    assert np.mean((ensemble.predict(some) - district[some.index] % 2 * 4) ** 2) < 0.5
