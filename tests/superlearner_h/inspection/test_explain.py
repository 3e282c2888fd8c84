import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from libraries import GLM, Mean
from superlearner_h import ClusterLevel, Pooled, Quantile, SuperLearner, SuperLearnerClassifier, load, save
from superlearner_h._estimator import with_background
from tests.helpers import ROOT, choices, nested


def fit(library, X, y, weights=None, **settings):
    return SuperLearner(library, **{"cluster": "id", "cv": 3} | settings).fit(X, y, weights)


def wide(columns, rows=600):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(rows, columns)), columns=[f"x{i}" for i in range(columns)])
    return X.assign(id=np.arange(rows) % 30), X @ np.arange(columns) + rng.normal(size=rows)


@pytest.mark.parametrize("columns", [1, 4, 10])
def test_a_linear_fit_has_the_exact_values(columns, tmp_path):
    X, y = wide(columns)
    weights, values = 1 + X.index % 4, X.drop(columns="id")
    slopes = LinearRegression().fit(values, y, weights).coef_
    fitted = fit([GLM()], X, y, weights)
    save(fitted, tmp_path / "model.slh")
    for model in (fitted, load(tmp_path / "model.slh")):
        found = model.explain(X[100:])
        assert list(found) == ["baseline", *values, "cluster effect"]
        expected = (values - np.average(values, axis=0, weights=weights)) * slopes
        pd.testing.assert_frame_equal(found[values.columns], expected[100:], atol=1e-9)
        np.testing.assert_allclose(found.baseline, np.average(y, weights=weights))
        assert not found["cluster effect"].any()


@pytest.mark.parametrize("candidate", [Pooled(GLM()), Pooled(GLM(), context=True), ClusterLevel(GLM())])
def test_a_column_has_the_parts_of_its_dummies_its_gaps_and_its_cluster_means(X, people, candidate):
    X = X.assign(W=X.W.mask(X.index % 7 == 0))
    model, weights = fit({"line": candidate}, X, people.score), 1 / X.groupby("id").id.transform("size")
    seen = X.W.notna()
    inputs = pd.get_dummies(X[["W", "Z", "kind"]], prefix_sep="=", dtype=float).assign(
        **{"W is missing": ~seen * 1.0}
    )
    inputs["W"] = X.W.fillna(np.average(X.W[seen], weights=weights[seen]))
    means = inputs.groupby(X.id).transform("mean")
    inputs = (
        means if isinstance(candidate, ClusterLevel) else inputs.join(means.add_suffix(" (cluster mean)"))
    )
    inputs, learner = inputs[model.learner_columns_["line"]], model.learners_["line"]
    np.testing.assert_allclose(learner.predict(inputs.to_numpy()), model.candidate_predictions(X).line)
    parts, found = (inputs - np.average(inputs, axis=0, weights=weights)) * learner.coef_, model.explain(X)
    for name in ("W", "Z", "kind"):
        np.testing.assert_allclose(found[name], parts.filter(regex=f"^{name}").sum(axis=1), atol=1e-9)


class Product(RegressorMixin, BaseEstimator):
    def __init__(self, count=2):
        self.count = count

    def fit(self, X, y):
        return self

    def predict(self, X):
        return X[:, : self.count].prod(axis=1)


@pytest.mark.parametrize(
    ("columns", "count", "tolerance"), [(4, 2, 0.03), (4, 3, 0.1), (9, 2, 0.03), (9, 3, 0.15)]
)
def test_a_product_of_independent_columns_is_shared_equally(columns, count, tolerance):
    X, y = wide(columns, rows=6000)
    found, product = fit([Product(count)], X, y).explain(X[:200]), X.iloc[:200, :count].prod(axis=1)
    assert found.iloc[:, 1 : 1 + count].sub(product / count, axis=0).abs().mean(axis=None) < tolerance
    assert found.iloc[:, 1 + count :].abs().max(axis=None) < 1e-12


def test_the_baseline_keeps_the_columns_correlation():
    X, y = wide(2, rows=6000)
    X["x1"] = 0.8 * X.x0 + 0.6 * X.x1
    assert fit([Product()], X, y).explain(X[:60]).baseline[0] == pytest.approx(0.8, abs=0.08)


@pytest.mark.parametrize(
    ("outcome", "settings"),
    [
        ("score", {}),
        ("Y", {}),
        ("count", {"loss": "poisson"}),
        ("score", {"loss": Quantile(0.8)}),
        ("score", {"loss_level": "individual"}),
    ],
)
@pytest.mark.slow
def test_the_parts_add_up_to_the_prediction(outcome, settings):
    data, outcomes = nested(12)
    model = fit("default", data, outcomes[outcome], cluster="school", subcluster="class", **settings)
    rows, weights = data[:40].sample(frac=1, random_state=0), 1 + np.arange(40) % 3
    found = model.explain(rows, sample_weight=weights)
    np.testing.assert_allclose(found.sum(axis=1), model.predict(rows, sample_weight=weights), atol=1e-9)
    assert found.index.equals(rows.index)
    assert found.baseline.nunique() == 1


def test_a_known_clusters_effect_has_its_own_column_even_for_a_row_alone(X, people):
    y = people.score + 3 * (X.id % 2)
    model = fit("glm", X, y, known_clusters=True)
    found = model.explain(X)
    np.testing.assert_allclose(found.sum(axis=1), model.predict(X))
    np.testing.assert_allclose(model.explain(X[7:8]), found[7:8], atol=1e-9)
    effects = found["cluster effect"].groupby(X.id).mean()
    assert np.corrcoef(effects, model.cluster_effects_.effect)[0, 1] > 0.95
    assert not model.explain(X.assign(id=X.id + 100))["cluster effect"].any()


@pytest.mark.parametrize("encode", [True, False])
@pytest.mark.slow
def test_rare_categories_and_values_have_their_true_share_in_the_baseline(encode):
    X, _ = wide(1, rows=6000)
    rng = np.random.default_rng(1)
    numbers = rng.integers(150, size=len(X))
    X = X.assign(
        kind=pd.Categorical(numbers), rare=(X.index % 140 == 0) * 1, x0=X.x0.mask(X.index % 500 == 0)
    )
    y = rng.exponential(size=150)[numbers] ** 2 + 30 * X.rare + 20 * X.x0.isna()
    learner = HistGradientBoostingRegressor(max_iter=40, learning_rate=0.5, max_depth=1, min_samples_leaf=5)
    model = fit([Pooled(learner, encode=encode)], X, y)
    assert model.explain(X[:2]).baseline[0] == pytest.approx(model.predict(X).mean(), abs=0.01)


def test_many_dummies_are_whole_inside_a_logistic_regression():
    X, _ = wide(1, rows=9000)
    rng = np.random.default_rng(1)
    numbers = rng.integers(150, size=len(X))
    X, y = (
        X.assign(kind=pd.Categorical(numbers)),
        rng.random(len(X)) < expit(rng.normal(-2, 1.5, 150)[numbers] + X.x0),
    )
    assert fit([GLM()], X, y).explain(X[:2]).baseline[0] == pytest.approx(y.mean(), abs=0.01)


def test_the_background_holds_no_rows_own_value():
    X, y = wide(1)
    X["x0"] = X.x0.mask(X.index == 0)
    model = fit([Pooled(HistGradientBoostingRegressor(max_iter=2), encode=False)], X, y)
    (marginal,) = with_background(model._model, model._record).background.marginals
    assert not np.isclose(marginal.tables[0, :, :1], X.x0.to_numpy(), rtol=0, atol=1e-12).any()


@pytest.mark.filterwarnings("ignore:.*not seen in training")
@pytest.mark.parametrize("encode", [True, False])
@pytest.mark.slow
def test_a_category_of_many_levels_is_one_part(encode):
    X, y = wide(2, rows=6000)
    numbers = np.random.default_rng(1).integers(600, size=len(X))
    X, effects = X.assign(item=[f"item {each}" for each in numbers]), 3.0 * (numbers % 3)
    dummies = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), ["item"]), remainder="passthrough"
    )
    learner = GLM() if encode else make_pipeline(dummies, LinearRegression())
    model = fit([Pooled(learner, encode=encode)], X, y + effects)
    found = model.explain(X[:90])
    np.testing.assert_allclose(found.sum(axis=1), model.predict(X[:90]))
    assert np.abs(found["item"] - (effects[:90] - 3)).mean() < 0.5


def test_each_class_is_explained_and_the_parts_cancel_over_the_classes():
    X, y, _ = choices()
    model = SuperLearnerClassifier("glm", cluster="id", cv=3, known_clusters=True).fit(
        X[X.id > 0], y[X.id > 0]
    )
    rows, chances = X[:40], model.predict_proba(X[:40])
    found = [model.explain(rows, label=each) for each in model.classes_]
    np.testing.assert_allclose(np.column_stack([each.sum(axis=1) for each in found]), chances)
    np.testing.assert_allclose(sum(found).drop(columns="baseline"), 0, atol=1e-12)
    np.testing.assert_allclose(model.explain(rows).sum(axis=1), chances.max(axis=1))
    assert np.corrcoef(found[0].W, rows.W)[0, 1] > 0.9
    with pytest.raises(ValueError, match="'boat' is not a class"):
        model.explain(rows, label="boat")


def test_two_classes_are_explained_as_by_super_learner(X, people):
    model = SuperLearnerClassifier("glm", cluster="id", cv=3).fit(X, people.Y)
    pd.testing.assert_frame_equal(model.explain(X), fit("glm", X, people.Y).explain(X))
    np.testing.assert_allclose(model.explain(X, label=0).sum(axis=1), model.predict_proba(X)[:, 0])


def test_arrays_constants_and_a_column_called_baseline_are_explained(X, people):
    values = X[["W", "Z"]].to_numpy()
    assert list(SuperLearner("glm", cv=2).fit(values, people.score).explain(values)) == [
        "baseline",
        0,
        1,
        "cluster effect",
    ]
    for data in (X, X[["id"]]):
        model = fit([ClusterLevel(Mean(), columns=[])], data, people.score)
        np.testing.assert_allclose(model.explain(data).baseline, model.predict(data))
    named = X.rename(columns={"W": "baseline"})
    assert list(fit("glm", named, people.score).explain(named))[:2] == ["baseline", "baseline (covariate)"]


@pytest.mark.parametrize("name", ["format1", "format3", "format4"])
def test_a_model_of_an_earlier_release_is_explained_against_its_average_row(name):
    saved = ROOT / "tests/release/saved"
    model, data = (
        load(saved / f"{name}.slh"),
        pd.read_csv(saved / "data.csv").assign(high=lambda data: data.Z > 0),
    )
    with pytest.warns(UserWarning, match="against the average row"):
        np.testing.assert_allclose(model.explain(data).sum(axis=1), model.predict(data), atol=1e-9)


def test_the_plots_show_the_parts_and_keep_text_as_text(X, people):
    X = X.rename(columns={"W": "$\\bad{$"}).set_axis(X.index + 100)
    model = fit("glm", X, people.score.to_numpy(), known_clusters=True)
    parts, one, every = model.explain(X).loc[107], model.plot_explanation(X, 107), model.plot_explanation(X)
    np.testing.assert_allclose(sorted(bar.get_width() for bar in one.patches), sorted(parts[1:]), atol=1e-9)
    assert f"kind = {X.kind[107]}" in [each.get_text() for each in one.get_yticklabels()]
    assert {each.get_text() for each in every.get_yticklabels()} == set(parts.index[1:])
    assert [len(each.get_offsets()) for each in every.collections] == [len(X)] * 4
    for ax in (one, every):
        ax.figure.canvas.draw()
        plt.close(ax.figure)
    with pytest.raises(ValueError, match="index label of 0 rows"):
        model.plot_explanation(X, 7)
