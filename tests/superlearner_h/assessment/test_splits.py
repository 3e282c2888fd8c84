"""Splits that are not folds: some rows are never scored, or are scored twice."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GroupShuffleSplit, PredefinedSplit, ShuffleSplit, TimeSeriesSplit

from libraries import GLM
from superlearner_h import SuperLearner, evaluate
from tests.helpers import simulate

DATA = simulate(24).sample(frac=1, random_state=0).rename(index="row {}".format)
X, y = DATA[["id", "W", "Z"]], DATA.score
LATE = np.arange(len(X)) >= 150


@pytest.mark.parametrize(
    ("cv", "knows"),
    [
        (TimeSeriesSplit(2, test_size=30, gap=5), True),
        (ShuffleSplit(3, test_size=0.3, random_state=0), True),
        (PredefinedSplit(LATE - 1), True),
        (GroupShuffleSplit(3, test_size=0.4, train_size=0.5, random_state=0), False),
    ],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.filterwarnings("ignore:The groups parameter", "ignore:.*came alone")
def test_splits_are_used_as_given(cv, knows):
    ensemble = SuperLearner([GLM()], cluster="id", known_clusters=knows, cv=100)
    evaluation, splits = evaluate(ensemble, X, y, cv=cv), list(cv.split(X, y, X.id))
    errors = pd.concat(
        y.iloc[test] - clone(ensemble).fit(X.iloc[train], y.iloc[train]).predict(X.iloc[test])
        for train, test in splits
    )
    assert sorted(evaluation.predictions.index) == sorted(errors.index)
    risk = (errors**2).groupby(X.id[errors.index].to_numpy()).mean().mean()
    assert evaluation.risks.risk["individual", "ensemble"] == pytest.approx(risk, rel=0.01)
    pd.testing.assert_frame_equal(evaluate(ensemble, X, y, cv=iter(splits)).risks, evaluation.risks)
    assert evaluation.cluster_predictions.index.tolist() == sorted(set(X.id[errors.index]))


def test_the_label_minus_one_is_never_held_out():
    ensemble = SuperLearner([GLM()], cluster="id", known_clusters=True, cv=3)
    labelled, split = (evaluate(ensemble, X, y, cv=cv) for cv in (LATE - 1, [(~LATE, LATE)]))
    pd.testing.assert_frame_equal(labelled.predictions, split.predictions)
    assert labelled.predictions.index.equals(X.index[LATE])
    assert "label -1" in str(labelled)


def test_splits_that_leak_or_point_nowhere_are_refused():
    for message, (knows, cv) in {
        "split id .*known_clusters=True": (False, TimeSeriesSplit(2)),
        "other rows to score": (True, [(range(100), range(90, 120))]),
        "list of .train, test. pairs": (True, (np.arange(100), np.arange(100, 150))),
        "its rows once": (True, [([0, 0, *range(100)], range(100, 120))]),
        "row positions": (True, [(X.index[:100], X.index[100:])]),
    }.items():
        with pytest.raises(ValueError, match=message):
            evaluate(SuperLearner([GLM()], cluster="id", known_clusters=knows), X, y, cv=cv)
