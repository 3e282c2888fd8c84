import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import accuracy_score, brier_score_loss, confusion_matrix, log_loss, roc_auc_score

from libraries import Mean, MultinomialGLM
from superlearner_h import ClusterLevel, SuperLearner, SuperLearnerClassifier, evaluate
from tests.helpers import choices

X, Y, _ = choices(80, spread=1)
WEIGHTS, FOLDS = 1 / X.groupby("id").id.transform("size"), X.id % 3
MODEL = SuperLearnerClassifier([ClusterLevel(Mean()), MultinomialGLM()], cluster="id", cv=3, loss="log_loss")


@pytest.fixture(scope="module")
def evaluation():
    return evaluate(MODEL, X, Y.astype(pd.CategoricalDtype(["walk", "bus", "car"], ordered=True)), cv=FOLDS)


def test_a_candidates_predictions_are_those_of_a_loop(evaluation):
    for out in (fold == FOLDS for fold in range(3)):
        model = SuperLearnerClassifier([MultinomialGLM()], cluster="id", cv=2).fit(X[~out], Y[~out])
        found = evaluation.predictions["multinomial_glm_pooled"][out]
        np.testing.assert_allclose(found, model.predict_proba(X[out]), atol=1e-6)


def test_the_scores_are_scikit_learns(evaluation):
    chances, scores = evaluation.predictions["ensemble"], evaluation.scores.loc["ensemble"]
    labels, indicators = chances.idxmax(axis=1), pd.get_dummies(Y, dtype=float)
    assert scores.log_loss == pytest.approx(log_loss(Y, chances, sample_weight=WEIGHTS))
    assert scores.log_loss == pytest.approx(evaluation.risks.risk["individual", "ensemble"])
    assert scores.brier == pytest.approx(
        np.average(((chances - indicators) ** 2).sum(axis=1), weights=WEIGHTS)
    )
    assert scores.accuracy == pytest.approx(accuracy_score(Y, labels, sample_weight=WEIGHTS))
    expected = confusion_matrix(Y, labels, labels=["walk", "bus", "car"])
    np.testing.assert_array_equal(evaluation.confusion, expected)
    shares, predicted = indicators.groupby(X.id).mean(), chances.groupby(X.id).mean()
    assert evaluation.risks.risk["cluster", "ensemble"] == pytest.approx(
        -(shares * np.log(predicted)).sum(axis=1).mean()
    )
    pd.testing.assert_frame_equal(
        evaluation.cluster_predictions.prediction.unstack()[predicted.columns], predicted, check_names=False
    )


def test_the_auc_is_the_mean_over_the_classes_and_a_constants_is_a_half(evaluation):
    expected = roc_auc_score(Y, evaluation.predictions["ensemble"], multi_class="ovr", sample_weight=WEIGHTS)
    assert evaluation.auc.auc["ensemble"] == pytest.approx(expected, abs=0.01)
    assert evaluation.auc.auc["mean_cluster"] == pytest.approx(0.5)


def test_a_class_of_one_row_does_not_move_the_auc(evaluation):
    found = evaluate(MODEL, X, Y.mask(Y.index == 0, "boat"), cv=FOLDS)
    np.testing.assert_allclose(found.auc, evaluation.auc, atol=0.003)
    assert any("The AUC leaves out 'boat'" in note for note in found.notes)


def test_each_class_has_its_calibration(evaluation):
    assert evaluation.calibration_line.slope.between(0.7, 1.3).all()
    assert evaluation.calibration.rows.groupby("class").sum().tolist() == [len(Y)] * 3
    content = json.loads(json.dumps(evaluation.to_dict()))
    assert list(content["calibration"]) == list(content["confusion"]) == ["walk", "bus", "car"]
    assert "log loss" in repr(evaluation)


def test_importance_and_the_plots_serve_classes(evaluation):
    assert evaluation.importance(1).individual.idxmin() == "kind"
    counts = [int(each.get_text()) for each in evaluation.plot_confusion().texts]
    assert counts == evaluation.confusion.to_numpy().ravel().tolist()
    assert len(evaluation.plot_calibration().containers) == 3
    assert len(evaluation.plot_predictions().collections[0].get_offsets()) == 3 * 80
    plt.close("all")


def test_known_clusters_are_scored_on_rows_even_with_a_class_of_one_row():
    model = SuperLearnerClassifier("glm", cluster="id", cv=3, known_clusters=True)
    found = evaluate(model, X, Y.mask(Y.index == 0, "boat"), cv=3)
    assert found.scores.log_loss["ensemble"] < 0.95 * found.scores.log_loss["as_new"]
    assert "boat" in repr(found)
    assert found.importance(1).individual["W"] > 0


def test_two_classes_are_evaluated_as_by_super_learner(X, people):
    y = people.Y.map({0: "no", 1: "yes"})
    found, expected = (
        evaluate(kind("glm", cluster="id", cv=3), X, y, cv=3)
        for kind in (SuperLearnerClassifier, SuperLearner)
    )
    assert found.to_dict() == expected.to_dict()
    weights = 1 / X.groupby("id").id.transform("size")
    brier = brier_score_loss(people.Y, found.predictions.ensemble.clip(0, 1), sample_weight=weights)
    assert found.scores.brier["ensemble"] == pytest.approx(brier)
    assert found.confusion.sum(axis=1).to_dict() == y.value_counts().to_dict()


def test_a_quantity_has_no_confusion(X, people):
    found = evaluate(SuperLearner("glm", cluster="id", cv=2), X, people.score, cv=2)
    assert found.scores is found.confusion is None
    with pytest.raises(ValueError, match="for classes"):
        found.plot_confusion()
