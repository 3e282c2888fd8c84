import cvxpy
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import get_scorer, log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, StratifiedGroupKFold, StratifiedKFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC
from xgboost import XGBClassifier

from libraries import GLM, CumulativeLogit, Mean, MultinomialGLM
from superlearner_h import (
    ClusterLevel,
    Pooled,
    SuperLearner,
    SuperLearnerClassifier,
    check_library,
    load,
    save,
)
from tests.helpers import choices, nested, study_of
from tmle import TMLE

X, Y, CHANCES = choices()
INDICATORS = pd.get_dummies(Y, dtype=float)


def fit(library="glm", X=X, y=Y, weights=None, **settings):
    return SuperLearnerClassifier(library, **{"cluster": "id", "cv": 4} | settings).fit(X, y, weights)


@pytest.mark.parametrize("labels", [(0, 1), (False, True), ("no", "yes"), (-1, 1), (2, 10)])
@pytest.mark.parametrize("settings", [{}, {"library": "glm", "loss": "log_loss", "known_clusters": True}])
@pytest.mark.slow
def test_two_classes_have_the_probabilities_of_super_learner(X, people, labels, settings):
    settings, y = settings | {"cluster": "id", "cv": 3}, np.array(labels)[people.Y]
    model, expected = SuperLearnerClassifier(**settings).fit(X, y), SuperLearner(**settings).fit(X, people.Y)
    np.testing.assert_array_equal(model.predict_proba(X), expected.predict_proba(X))
    np.testing.assert_array_equal(model.predict(X), np.array(labels)[(expected.predict(X) > 0.5) * 1])
    np.testing.assert_array_equal(model.predict_clusters(X)[labels[1]], expected.predict_clusters(X))
    found, wanted = model.update(X[:9], y[:9]), expected.update(X[:9], people.Y[:9])
    np.testing.assert_array_equal(found.predict_proba(X), wanted.predict_proba(X))


@pytest.mark.parametrize("loss", ["squared_error", "log_loss"])
def test_one_set_of_weights_minimizes_the_loss_of_the_clusters_shares(loss):
    model = fit(loss=loss)
    shares, predicted = INDICATORS.groupby(X.id).mean().to_numpy(), model.cv_predictions_.groupby(X.id).mean()
    weights = cvxpy.Variable(len(model.weights_), nonneg=True)
    blend = sum(weights[k] * predicted[name].to_numpy() for k, name in enumerate(model.weights_.index))
    total = (
        cvxpy.sum_squares(blend - shares)
        if loss == "squared_error"
        else -cvxpy.sum(cvxpy.multiply(shares, cvxpy.log(blend)))
    )
    least = cvxpy.Problem(cvxpy.Minimize(total / len(shares)), [cvxpy.sum(weights) == 1]).solve()

    def risk_at(values):
        weights.value = np.asarray(values)
        return total.value / len(shares)

    assert risk_at(model.weights_) <= least + 1e-8
    np.testing.assert_allclose(model.cv_risk_, list(map(risk_at, np.eye(len(model.weights_)))))
    blended = sum(w * model.candidate_predictions(X)[name] for name, w in model.weights_.items())
    np.testing.assert_allclose(model.predict_clusters(X), blended.groupby(X.id).mean())


def test_a_lone_candidate_is_its_learner_at_either_level():
    peer, weights = LogisticRegression(C=1e9, tol=1e-10), 1 / X.groupby("id").id.transform("size")
    expected = peer.fit(X[["W", "Z"]], Y, weights).predict_proba(X[["W", "Z"]])
    np.testing.assert_allclose(
        fit([Pooled(MultinomialGLM(), ["W", "Z"])]).predict_proba(X), expected, atol=1e-5
    )
    # At the cluster level it solves the score equations of the shares.
    errors = fit([ClusterLevel(MultinomialGLM())]).predict_clusters(X) - INDICATORS.groupby(X.id).mean()
    np.testing.assert_allclose(X.groupby("id")[["W", "Z"]].mean().T @ errors, 0, atol=1e-4)


@pytest.mark.parametrize("level", ["cluster", "individual"])
@pytest.mark.slow
def test_rows_are_probabilities_that_average_to_their_subclusters_and_clusters(level):
    data, outcomes = nested()
    y, weights = pd.qcut(outcomes.score, 4, labels=False), 1 + data.index % 3
    model = fit("default", data, y, weights, cluster="school", subcluster="class", loss_level=level)
    rows = pd.DataFrame(model.predict_proba(data, sample_weight=weights))
    assert rows.min().min() > 0
    np.testing.assert_allclose(rows.sum(axis=1), 1)
    for name, keys in ((None, [data.school]), ("class", [data.school, data["class"]])):
        means = (
            rows.mul(weights, axis=0).groupby(keys).sum().div(pd.Series(weights).groupby(keys).sum(), axis=0)
        )
        np.testing.assert_allclose(model.predict_clusters(data, None, weights, level=name), means)


@pytest.mark.slow
def test_the_default_comes_near_the_true_probabilities():
    (train, y, _), (new, _, chances) = choices(200, 1, spread=0), choices(100, 2, spread=0)
    found = fit("default", train, y).predict_proba(new)
    assert np.mean(np.sum(chances * np.log(chances / found), axis=1)) < 0.006


@pytest.mark.parametrize("level", [Pooled, ClusterLevel])
@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(StandardScaler(), LogisticRegression()),
        RandomForestClassifier(10, min_samples_leaf=10),
        HistGradientBoostingClassifier(max_iter=10, max_depth=2),
        XGBClassifier(n_estimators=5, max_depth=2),
        KNeighborsClassifier(60),
        GridSearchCV(MultinomialGLM(), {"penalty": [0.01, 10]}, cv=2),
        SuperLearnerClassifier("glm", cv=2),
        GLM(),
    ],
    ids=lambda learner: type(learner).__name__,
)
@pytest.mark.slow
def test_any_learner_is_a_candidate_even_where_a_fold_lacks_a_class(learner, level):
    y = Y.mask(Y.index == 5, "boat")
    model = fit({"mean": ClusterLevel(Mean()), "mine": level(learner)}, y=y, cv=2)
    assert list(model.classes_) == ["boat", "bus", "car", "walk"]
    assert model.cv_risk_["mine"] < model.cv_risk_["mean"]
    assert model.cv_predictions_["mine"].boat[5] < 1e-5
    assert (
        "fitted to each class in turn" in " ".join(model.summary().notes).partition("'mine'")[2]
    ) == isinstance(learner, GLM)


@pytest.mark.parametrize("labels", [(1, 2, 3), ("c", "a", "b"), (1, 2, 2)])
def test_class_weights_name_the_users_labels(labels):
    y, peer = (
        Y.map(dict(zip(["bus", "car", "walk"], labels, strict=True))),
        LogisticRegression(class_weight={labels[0]: 20}),
    )
    found = fit([Pooled(peer, ["W"])], y=y, weights=np.ones(len(y))).predict_proba(X)
    np.testing.assert_allclose(found, peer.fit(X[["W"]], y).predict_proba(X[["W"]]), atol=1e-3)


@pytest.mark.parametrize(
    "labels", [(1, 2, "3+"), (0.5, 1.5, 2.5), pd.date_range("2020", periods=3), pd.interval_range(0, 3)]
)
@pytest.mark.slow
def test_labels_of_any_type_are_predicted_scored_and_saved(labels, tmp_path):
    y = pd.Categorical.from_codes(Y.astype("category").cat.codes, list(labels))
    save(fit(y=y), tmp_path / "model.slh")
    assert load(tmp_path / "model.slh").score(X, y) == fit().score(X, Y)


def test_a_classifier_without_probabilities_is_dropped():
    with pytest.warns(UserWarning, match="CalibratedClassifierCV"):
        assert list(fit([MultinomialGLM(), SVC()]).failures_) == ["svc_pooled"]


@pytest.mark.parametrize("loss", ["squared_error", "log_loss"])
@pytest.mark.slow
def test_a_class_of_one_row_or_one_cluster_is_no_error(loss):
    y = Y.mask(X.id == 3, "boat").mask(Y.index == 0, "air")
    model = fit("default", y=y, loss=loss, ordered=False, known_clusters=True)
    chances = pd.DataFrame(model.predict_proba(X), columns=model.classes_)
    assert not model.failures_
    assert "Of the 5 classes, 'air' had under 5 rows" in repr(model.summary())
    assert np.isfinite(model.cv_risk_).all()
    assert chances.boat[X.id == 3].mean() > 0.5 > 0.02 > chances.boat[X.id != 3].mean()


def test_folds_spread_a_rare_class():
    y = Y.mask(Y.index.isin(X.drop_duplicates("id").index[[3, 9, 27, 40]]), "boat")
    assert sorted(fit(y=y).folds_[y == "boat"]) == [0, 1, 2, 3]


@pytest.mark.parametrize("cv", [GroupKFold(3), StratifiedKFold(3), StratifiedGroupKFold(3), X.id % 3])
def test_folds_can_be_laid_out(cv):
    folds = pd.Series(fit(cv=cv).folds_)
    assert (folds.nunique(), folds.groupby(X.id).nunique().max()) == (3, 1)


@pytest.mark.slow
def test_the_order_of_rows_the_spelling_of_labels_and_the_workers_change_nothing():
    expected, order = fit("default").predict_proba(X), np.random.default_rng(0).permutation(len(Y))
    codes = Y.map({"bus": 1, "car": 5, "walk": 10})
    for model in (
        fit("default", X.iloc[order], Y.iloc[order].astype("category")),
        fit("default", y=codes, n_jobs=2),
    ):
        np.testing.assert_allclose(model.predict_proba(X), expected, rtol=1e-9)


def grades():
    latent = X.W + X.Z + np.random.default_rng(0).logistic(size=len(X))
    return pd.cut(latent, [-np.inf, -1, 1, 2, np.inf], labels=["poor", "fair", "good", "best"])


@pytest.mark.slow
def test_ordered_classes_get_cumulative_logits_and_sorted_columns():
    y = grades()
    model, by_codes = fit(y=y), fit(y=y.cat.codes, ordered=True)
    assert list(model.classes_) == ["best", "fair", "good", "poor"]
    np.testing.assert_allclose(model.predict_proba(X), by_codes.predict_proba(X)[:, [3, 1, 2, 0]])
    np.testing.assert_allclose(model.learners_["cumulative_logit_pooled"].coef_[:2], 1, atol=0.2)
    assert model.score(X, y) == np.mean(model.predict(X) == y) > 0.45
    assert -get_scorer("neg_log_loss")(model, X, y) == pytest.approx(
        log_loss(y.cat.codes, by_codes.predict_proba(X))
    )
    assert "cumulative_logit_pooled" in fit("default", y=y).weights_
    assert "cumulative_logit_pooled" not in fit(y=y.cat.as_unordered()).weights_
    enum = pl.Series(list(y), dtype=pl.Enum(list(y.cat.categories)))
    np.testing.assert_array_equal(fit(y=enum, ordered=True).predict_proba(X), model.predict_proba(X))
    with pytest.warns(UserWarning, match="alphabetical order: 'best' < 'fair'"):
        fit([CumulativeLogit()], y=y.astype(str), ordered=True)


@pytest.mark.parametrize("scoring", ["roc_auc", "average_precision", "neg_log_loss", "neg_brier_score", "f1"])
def test_a_search_scores_two_classes(X, people, scoring):
    model = SuperLearnerClassifier({"glm": Pooled(GLM())}, cluster="id", cv=2)
    search = GridSearchCV(model, {"library__glm__columns": [[], ["W"]]}, cv=GroupKFold(3), scoring=scoring)
    scores = search.fit(X, people.Y, groups=X.id).cv_results_["mean_test_score"]
    assert scores[1] > scores[0]


@pytest.mark.parametrize("scoring", ["roc_auc_ovr", "roc_auc_ovo", "top_k_accuracy", "f1_macro", "accuracy"])
@pytest.mark.slow
def test_a_search_scores_three_classes_in_a_pipeline(scoring):
    model = make_pipeline(FunctionTransformer(), SuperLearnerClassifier(cluster="id", cv=2))
    grid = {"superlearnerclassifier__library": [[Mean()], "glm"]}
    search = GridSearchCV(model, grid, cv=GroupKFold(3), scoring=scoring, error_score="raise")
    assert search.fit(X, Y, groups=X.id).best_index_ == 1


def test_it_can_be_calibrated():
    model, splits = SuperLearnerClassifier("glm", cluster="id", cv=2), list(GroupKFold(3).split(X, Y, X.id))
    found = CalibratedClassifierCV(model, cv=splits).fit(X, Y).predict_proba(X)
    assert log_loss(Y, found) < 1.1 * log_loss(Y, CHANCES)


def test_new_weights_are_those_of_a_new_fit():
    np.testing.assert_allclose(
        fit().reweight(loss="log_loss").predict_proba(X), fit(loss="log_loss").predict_proba(X)
    )


@pytest.mark.slow
def test_a_category_of_many_levels_has_an_effect_on_each_class():
    data, _, _ = choices(300)
    rng = np.random.default_rng(0)
    items = rng.integers(600, size=len(data))
    y = np.where(rng.random(len(data)) < 0.8, items % 3, rng.integers(3, size=len(data)))
    data, new = data.assign(item=[f"item {each}" for each in items]), data.id >= 250
    assert fit(X=data[~new], y=y[~new]).score(data[new], y[new]) > 0.8


def test_a_library_can_be_checked():
    table = check_library(SuperLearnerClassifier(ordered=True), X, grades(), cluster="id")
    assert table[["fits", "probabilities", "repeatable", "saves"]].all(axis=None)


def test_a_tmle_takes_it_as_it_takes_super_learner(people):
    found, expected = (
        TMLE(outcome_learner=kind("glm"), propensity_learner=kind("glm")).fit(study_of(people)).table
        for kind in (SuperLearnerClassifier, SuperLearner)
    )
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"y": X.W}, "continuous. Use SuperLearner"),
        ({"y": Y.where(Y == "bus", "bus")}, "only one class"),
        ({"y": X.index.to_numpy()}, "classes.*from 2 to 100"),
        ({"y": Y.mask(Y.index == 3)}, "1 missing value"),
        ({"ordered": ["bus", "car", "walk"]}, "ordered categorical"),
        ({"loss": "poisson"}, "Brier"),
        ({"loss": "absolute"}, "Brier"),
        ({"time": "W", "known_clusters": True}, "two classes"),
    ],
)
def test_what_cannot_be_classified_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        fit(**settings)


def test_labels_that_look_alike_draw_a_warning():
    with pytest.warns(UserWarning, match="'Bus', 'bus', which are kept apart"):
        fit(y=Y.mask(Y.index == 3, "Bus"))


def test_super_learner_points_codes_to_the_classifier():
    codes, model = Y.astype("category").cat.codes, SuperLearner("glm", cluster="id", cv=2)
    with pytest.warns(UserWarning, match="taken as a quantity.*SuperLearnerClassifier"):
        model.fit(X, codes.astype("category"))
    assert "SuperLearnerClassifier" in repr(model.fit(X, codes).summary())
    assert "SuperLearnerClassifier" not in repr(
        model.fit(X, np.random.default_rng(0).poisson(1, len(X))).summary()
    )
