import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit
from sklearn.metrics import roc_auc_score

from libraries import GLM, Mean
from superlearner_h import Pooled, SuperLearner, evaluate
from tests.helpers import Spy, simulate

DATA = simulate(60).assign(noise=lambda data: np.random.default_rng(5).normal(size=len(data)))
X, FOLDS = DATA[["id", "W", "Z", "kind", "noise"]], DATA.id % 4
WEIGHTS = 1 / DATA.groupby("id").id.transform("size")


@pytest.fixture(scope="module")
def evaluation():
    return evaluate(SuperLearner("glm", cluster="id", cv=100), X, DATA.Y, cv=FOLDS)


def test_predictions_are_those_of_fitting_without_each_fold(evaluation):
    out = FOLDS == 2
    for name, metalearner in (("ensemble", "convex"), ("discrete", "discrete")):
        ensemble = SuperLearner("glm", cluster="id", cv=100, metalearner=metalearner).fit(
            X[~out], DATA.Y[~out]
        )
        np.testing.assert_allclose(evaluation.predictions[name][out], ensemble.predict(X[out]), atol=1e-7)


def test_risks_and_errors_equal_a_plain_calculation(evaluation):
    errors = evaluation.predictions.sub(DATA.Y, axis=0)
    losses = {"cluster": errors.groupby(X.id).mean() ** 2, "individual": (errors**2).groupby(X.id).mean()}
    for level, loss in losses.items():
        gaps = loss.sub(loss.ensemble, axis=0)
        np.testing.assert_allclose(
            evaluation.risks.loc[level].T, [loss.mean(), loss.sem(), gaps.mean(), gaps.sem()]
        )


@pytest.fixture(scope="module")
def scores(evaluation):
    """Held-out predictions, with each fold's log-odds shifted by how its fit's mean risk differs."""
    fits = [
        SuperLearner("glm", cluster="id", cv=100).fit(X[k != FOLDS], DATA.Y[k != FOLDS]) for k in range(4)
    ]
    levels = logit([fit.predict_clusters(X).mean() for fit in fits])
    return expit(logit(evaluation.predictions.ensemble) + (levels.mean() - levels)[FOLDS])


def test_auc_is_scikit_learns_and_its_error_the_jackknifes(evaluation, scores):
    def area(rows):
        return roc_auc_score(DATA.Y[rows], scores[rows], sample_weight=WEIGHTS[rows])

    jackknife = np.sqrt(59 * np.var([area(X.id != cluster) for cluster in range(60)]))
    assert evaluation.auc.auc["ensemble"] == pytest.approx(area(X.id >= 0))
    assert evaluation.auc.std_error["ensemble"] == pytest.approx(jackknife, rel=0.05)


def test_calibration(evaluation, scores):
    design = sm.add_constant(logit(scores))
    line = sm.GLM(DATA.Y, design, sm.families.Binomial(), var_weights=WEIGHTS).fit().params
    np.testing.assert_allclose(evaluation.calibration_line, line, atol=1e-5)
    assert evaluation.calibration.rows.sum() == len(X)
    assert evaluation.calibration.predicted.is_monotonic_increasing


def test_importance_ranks_the_users_columns(evaluation):
    importance = evaluation.importance()
    assert set(importance.index) == {"W", "Z", "kind", "noise"}
    assert importance.individual.idxmax() == "W"
    assert abs(importance.individual["noise"]) < importance.individual["W"] / 10


def test_a_cluster_level_column_is_permuted_between_whole_clusters():
    """Y is Z. Permuting rows would average Z away in each cluster, and give half the rise."""
    ensemble = SuperLearner(Pooled(GLM(), ["Z"]), cluster="id", cv=2)
    rise = evaluate(ensemble, X, X.Z, cv=2).importance(repeats=30).loc["Z"]
    assert rise.cluster == pytest.approx(rise.individual)
    assert rise.cluster == pytest.approx(2 * X.Z.drop_duplicates().var(ddof=0), rel=0.1)


def test_inner_folds_are_built_anew_from_the_users_outer_ones(spied):
    result = evaluate(SuperLearner([Spy()], cluster="id", cv=FOLDS), X[["id", "Z"]], DATA.score)
    fold_of = FOLDS.groupby(X.Z).first()
    assert len(spied) == 4 * (1 + 4)
    assert {fold_of[np.unique(seen[:, 0])].nunique() for seen, _, _ in spied} == {3}
    assert result.auc is None


def test_it_prints_and_converts(evaluation):
    assert "AUC" in str(evaluation)
    as_dict = pd.DataFrame(evaluation.to_dict()["risks"]["cluster"]).T
    np.testing.assert_allclose(as_dict, evaluation.risks.loc["cluster"])


@pytest.mark.parametrize("folds", [5, 16])
@pytest.mark.slow
def test_with_few_clusters_a_constant_scores_a_half_and_a_useful_predictor_more(folds):
    ids, found = np.arange(16).repeat(30), []
    for seed in range(8):
        random = np.random.default_rng(seed)
        people = pd.DataFrame({"id": ids, "W": random.normal(size=len(ids))})
        y = random.random(len(ids)) < expit(random.normal(size=16)[ids] + 0.4 * people.W)
        evaluation = evaluate(
            SuperLearner({"mean": Mean(), "glm": GLM()}, cluster="id", cv=2), people, y, cv=folds
        )
        assert evaluation.auc.auc["mean"] == pytest.approx(0.5)
        found.append(evaluation.auc.auc["glm"] - roc_auc_score(y, people.W))
    assert abs(np.mean(found)) < 0.015
    assert "AUC and the calibration slope are rough" in " ".join(evaluation.notes)


def test_a_constant_has_no_calibration_slope():
    evaluation = evaluate(SuperLearner([Mean()], cluster="id", cv=2), X, DATA.Y)
    assert evaluation.calibration_line.isna().all()
    assert len(evaluation.calibration) == 1


@pytest.mark.parametrize("column", [X.Z, np.sign(X.Z).map({-1: "low", 1: "high"})])
def test_blank_cells_leave_a_cluster_level_column_its_importance(column):
    ensemble = SuperLearner(Pooled(GLM(), ["Z"]), cluster="id", cv=2)
    whole, gappy = (
        evaluate(ensemble, X.assign(Z=values), X.Z, cv=2).importance(repeats=30).cluster["Z"]
        for values in (column, column.mask(X.index == 0))
    )
    assert gappy == pytest.approx(whole, rel=0.1)
