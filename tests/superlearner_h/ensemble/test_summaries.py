"""Summaries of clusters inside a candidate, and libraries that mix others."""

import numpy as np
import pandas as pd
import pytest

from libraries import GLM, Lasso, Mean, MultinomialGLM, add_cluster_summaries
from superlearner_h import ClusterLevel, Pooled, SuperLearner, SuperLearnerClassifier, load, save
from tests.helpers import Spy
from tmle import TMLE, AdaptiveTMLE, Study, subgroup_effects

RNG = np.random.default_rng(0)
IDS = RNG.permutation(np.repeat(np.arange(60), RNG.integers(1, 12, 60)))
X = pd.DataFrame({"id": IDS, "x": RNG.lognormal(size=len(IDS)), "z": RNG.normal(size=60)[IDS]})
Y = X.groupby("id").x.transform(lambda rows: rows.std(ddof=0) - rows.quantile(0.9) / 2) + X.z
STATISTICS = ["std", "min", "max", "median", "sum", "count", 0.9]


def fit(library, X=X, y=Y, weights=None, **settings):
    return SuperLearner(library, cluster="id", cv=3, **settings).fit(X, y, weights)


def test_each_summary_is_pandas_s_of_the_rows_with_a_value_and_a_weight(spied):
    is_later = X.duplicated("id")
    data = X.assign(x=X.x.mask(is_later & (X.index % 5 == 0)))
    weights = 1.0 - (is_later & (X.index % 7 == 0))
    ensemble = fit({"spy": ClusterLevel(Spy(), ["z", "x"], summaries=STATISTICS)}, data, weights=weights)
    seen = pd.DataFrame(max((call[0] for call in spied), key=len), columns=ensemble.learner_columns_["spy"])
    grouped = data[weights > 0].groupby("z").x
    expected = grouped.agg(["min", "max", "median", "sum", "count"])
    expected["std"] = grouped.std(ddof=0)
    expected["q90"] = grouped.quantile(0.9)
    assert "x" not in seen
    for name, values in expected.items():
        np.testing.assert_allclose(seen.sort_values("z")[f"x (cluster {name})"], values, atol=1e-9)


@pytest.mark.parametrize(
    "candidate",
    [
        ClusterLevel(GLM(), summaries=["mean", "std", 0.9]),
        Pooled(GLM(), context=["std", 0.9]),
        Pooled(GLM(), context=["mean", "std", 0.9], encode=False),
    ],
    ids=repr,
)
def test_a_saved_model_computes_them_for_new_clusters(candidate, tmp_path):
    old = X.id < 40
    save(fit([candidate], X[old], Y[old]), tmp_path / "model")
    model = load(tmp_path / "model")
    np.testing.assert_allclose(model.predict(X[~old]), Y[~old], atol=1e-6)
    np.testing.assert_allclose(model.explain(X[~old]).sum(axis=1), Y[~old], atol=1e-6)
    assert model.explain(X[~old]).x.std() > 0.1


def test_an_explanation_adds_up_where_a_summary_shows_the_cluster_s_size():
    model = fit([Pooled(GLM(), context=["count", "sum"])], y=Y + X.groupby("id").x.transform("size"))
    np.testing.assert_allclose(model.explain(X).sum(axis=1), model.predict(X))


def test_subclusters_get_their_own():
    data = X.assign(half=X.index % 2)
    y = data.groupby(["id", "half"]).x.transform("max")
    for candidate in (Pooled(GLM(), context=["max"]), ClusterLevel(GLM(), level="half", summaries=["max"])):
        np.testing.assert_allclose(fit([candidate], data, y, subcluster="half").predict(data), y, atol=1e-6)


@pytest.mark.parametrize("classes", [False, True], ids=["number", "classes"])
@pytest.mark.parametrize("added", [False, True], ids=["trained", "updated"])
def test_a_known_cluster_keeps_its_summaries_for_a_row_that_comes_alone(classes, added, tmp_path):
    y = Y + np.random.default_rng(1).normal(size=len(Y))
    y = pd.qcut(y, 3, labels=list("abc")) if classes else y
    kind, learner = (SuperLearnerClassifier, MultinomialGLM()) if classes else (SuperLearner, GLM())
    model = kind([Pooled(learner, context=["std", 0.9])], cluster="id", cv=3, known_clusters=True)
    is_old = X.id < (40 if added else 60)
    model.fit(X[is_old], y[is_old])
    if added:
        model = model.update(X[~is_old], y[~is_old])
    save(model, tmp_path / "model.slh")
    method = "predict_proba" if classes else "predict"
    is_first = ~X.duplicated("id")
    alone = getattr(load(tmp_path / "model.slh"), method)(X[is_first])
    np.testing.assert_allclose(alone, getattr(model, method)(X)[is_first])


def test_a_forecast_does_not_depend_on_the_rows_that_come_with_it():
    data = X.assign(t=X.groupby("id").cumcount())
    model = fit([Pooled(GLM(), context=["std", "count"])], data, Y + X.x, time="t", known_clusters=True)
    later = data.assign(t=data.t + 12)
    is_first = ~X.duplicated("id")
    np.testing.assert_allclose(model.predict(later[is_first]), model.predict(later)[is_first])


def test_rows_that_come_one_by_one_give_a_known_cluster_the_summaries_of_them_all():
    statistics = ["std", "min", "max", "sum", "count"]
    by_cluster = X.groupby("id").x
    y = by_cluster.transform("std", ddof=0) + sum(map(by_cluster.transform, statistics[1:]))
    is_old = X.id < 40
    model = fit([Pooled(GLM(), context=statistics)], X[is_old], y[is_old], known_clusters=True)
    for _, rows in X[~is_old].groupby(by_cluster.cumcount()):
        model = model.update(rows, y[rows.index])
    lone = X.drop_duplicates("id")
    parts = model.explain(lone)
    np.testing.assert_allclose(parts.iloc[:, :-1].sum(axis=1), y[lone.index], atol=1e-6)


def test_one_row_is_too_few_to_make_a_cluster_known_by_its_spread():
    is_old = X.groupby("id").x.transform("size") > 1
    model = fit([Pooled(GLM(), context=["std"])], X[is_old], Y[is_old])
    with pytest.raises(ValueError, match="needs 2 rows"):
        model.update(X[~is_old], Y[~is_old])


def test_a_new_cluster_becomes_known_only_with_enough_rows_for_intervals_that_cover():
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(400), 24)
    spreads = rng.uniform(0.5, 3, 400)[ids]
    data = pd.DataFrame({"id": ids, "x": rng.normal(0, spreads)})
    y = rng.normal(data.x + 3 * spreads + rng.normal(0, 0.3, 400)[ids])
    place = data.groupby("id").cumcount().where(ids >= 150)
    model = fit([Pooled(GLM(), context=["std"])], data[ids < 150], y[ids < 150])
    with pytest.raises(ValueError, match="needs 13 rows"):
        model.update(data[place < 12], y[place < 12])
    updated = model.update(data[place < 13], y[place < 13])
    found = updated.predict_intervals(data[place >= 13], level="individual")
    assert pd.Series(y)[found.index].between(found.lower, found.upper).mean() == pytest.approx(0.9, abs=0.03)


def test_a_new_subcluster_needs_enough_rows_too():
    rows = np.arange(2400)
    data = pd.DataFrame(
        {"id": rows // 40, "room": rows // 10, "x": np.random.default_rng(0).normal(size=2400)}
    )
    y = data.groupby("room").x.transform("std")
    is_old = rows % 40 < 30
    model = fit(
        [Pooled(GLM(), context=["std"])], data[is_old], y[is_old], subcluster="room", known_clusters=True
    )
    with pytest.raises(ValueError, match="each subcluster, and a new one needs 6 rows"):
        model.update(data[~is_old][8:], y[~is_old][8:])
    assert len(model.update(data[~is_old], y[~is_old]).subcluster_effects_) == 240


def test_the_time_and_an_age_get_no_summary_but_their_means():
    spreads = [f"{name} (cluster std)" for name in ("x", "t", "age")]
    data = X.assign(t=X.groupby("id").cumcount())
    data["age"] = (data.t + data.z).mask(data.index % 9 == 0)
    model = fit({"a": Pooled(GLM(), context=["mean", "std"])}, data, time="t", known_clusters=True)
    assert [name for name in model.learner_columns_["a"] if name in spreads] == ["x (cluster std)"]


def test_a_known_cluster_s_quantile_is_not_guessed():
    model = fit([Pooled(GLM(), context=["std", 0.9])], known_clusters=True)
    lone = X.drop_duplicates("id")
    np.testing.assert_allclose(model.predict(lone), Y[lone.index], atol=1e-6)
    with pytest.raises(ValueError, match=r"q90, which cannot be updated.*Fit again"):
        model.update(lone.assign(x=9.0), Y[lone.index])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_subgroup_by_a_category_still_gets_its_clusters_share_of_it():
    data = X.assign(A=X.index % 2, woman=(X.x > 1) * 1, sex=np.where(X.x > 1, "F", "M"))
    data["Y"] = np.random.default_rng(1).normal(data.A + 5 * data.groupby("id").woman.transform("mean"))
    roles = {"cluster": "id", "exposure": "A", "outcome": "Y", "exposure_level": "individual"}
    estimator = TMLE(outcome_learner=Pooled(GLM(), context=True))
    as_text, as_numbers = (
        subgroup_effects(
            Study(data, covariates=[column], randomized=True, **roles), estimator, by="sex"
        ).table
        for column in ("sex", "woman")
    )
    np.testing.assert_allclose(as_text, as_numbers, atol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_subgroup_of_exposed_individuals_keeps_its_whole_clusters_summaries():
    data = X.assign(A=X.index % 2, part=X.index % 4 < 2, mean=X.groupby("id").x.transform("mean"))
    data["std"] = X.groupby("id").x.transform("std", ddof=0)
    data["Y"] = np.random.default_rng(1).normal(data.A + data["mean"] + data["std"])
    roles = {"cluster": "id", "exposure": "A", "outcome": "Y", "exposure_level": "individual"}
    found, expected = (
        subgroup_effects(
            Study(data, covariates=columns, randomized=True, **roles),
            TMLE(outcome_learner=Pooled(GLM(), context=context)),
            by="part",
        ).table
        for columns, context in [(["x"], ["mean", "std"]), (["x", "mean", "std"], False)]
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", [Pooled, ClusterLevel])
def test_an_exposure_of_individuals_gets_the_summaries_of_its_real_clusters(kind):
    rng = np.random.default_rng(1)
    data = X.assign(A=X.index % 2, Y=rng.normal(Y + X.index % 2))
    wide = add_cluster_summaries(data, cluster="id", columns=["x"], statistics=["std", 0.9])
    roles = {"cluster": "id", "exposure": "A", "outcome": "Y", "exposure_level": "individual"}
    inside = kind(GLM(), **{"context" if kind is Pooled else "summaries": ["std", 0.9]})
    found = TMLE(outcome_learner=inside).fit(Study(data, covariates=["x", "z"], randomized=True, **roles))
    columns = list(wide.columns.drop(["id", "A", "Y"]))
    expected = TMLE(outcome_learner=GLM()).fit(Study(wide, covariates=columns, randomized=True, **roles))
    np.testing.assert_allclose(found.table, expected.table, atol=1e-6)


def test_a_list_mixes_names_functions_dicts_and_candidates(tmp_path):
    def sized(task):
        return [{f"of {task.n_clusters}": Lasso()}]

    named = list(fit("glm").weights_.index)
    mixed = fit(["glm", sized, {"mean": Mean()}, ("pair", GLM()), Lasso()])
    assert list(mixed.weights_.index) == [*named, "of 60", "mean_2", "pair", "lasso_pooled"]
    save(fit(["glm", {"mine": Lasso()}]), tmp_path / "model")
    assert list(load(tmp_path / "model").fit(X, Y).weights_.index) == [*named, "mine"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("level", ["cluster", "individual"])
def test_a_name_in_a_list_gives_a_tmle_the_same_candidates_as_alone(level):
    data = X.assign(A=(X.id if level == "cluster" else X.index) % 2, Y=Y)
    roles = {"covariates": ["x", "z"], "exposure_level": level, "randomized": True}
    study = Study(data, cluster="id", exposure="A", outcome="Y", **roles)
    alone, mixed = (
        list(TMLE(outcome_learner=library).fit(study).outcome_ensemble.weights_.index)
        for library in ("default", ["default", {"mine": ClusterLevel(Lasso())}])
    )
    assert mixed == [*alone, "mine"]
    assert "mine" in str(AdaptiveTMLE(candidates=["glm", {"mine": Lasso()}]).fit(study))
