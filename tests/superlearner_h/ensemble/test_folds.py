import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LassoCV, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from libraries import GLM, Mean
from superlearner_h import SuperLearner
from tests.helpers import Spy, simulate


def fit(data, y, library=None, **settings):
    return SuperLearner(library or Mean(), cluster="id", **settings).fit(data[["id", "Z"]], y)


@pytest.mark.parametrize("cv", [None, 2, 7, GroupKFold(4), KFold(3, shuffle=True, random_state=0)])
def test_no_fold_splits_a_cluster(people, cv):
    folds = pd.Series(fit(people, people.Y, cv=cv).folds_)
    assert folds.groupby(people.id).nunique().eq(1).all()
    assert folds.nunique() == (cv if isinstance(cv, int) else getattr(cv, "n_splits", 30))


def test_folds_depend_on_the_seed(people):
    first, same, other = (fit(people, people.Y, cv=5, random_state=seed).folds_ for seed in (1, 1, 2))
    assert (first == same).all()
    assert (first != other).any()


def test_too_many_folds_are_capped_with_a_note():
    data = simulate(4)
    ensemble = fit(data, data.score, cv=10)
    assert len(set(ensemble.folds_)) == 4
    assert "capped" in str(ensemble.summary())


@pytest.mark.parametrize("seed", range(5))
def test_rare_events_are_spread_over_the_folds(people, seed):
    y = people.id.isin([2, 3, 11, 17, 29]) & ~people.id.duplicated()
    assert len(set(fit(people, y, cv=5, random_state=seed).folds_[y])) == 5


def test_a_training_fold_with_a_constant_outcome_predicts_it(people):
    y = (people.id == 0) * 1
    assert (fit(people, y, GLM(), cv=5).cv_predictions_[y == 1] == 0).all(axis=None)


def test_labels_that_split_a_cluster_are_refused(people):
    labels = people.id % 3
    labels[people.index[people.id == 17][0]] = 0
    with pytest.raises(ValueError, match="split id 17"):
        fit(people, people.Y, cv=labels)


@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
@pytest.mark.parametrize(
    ("cv", "message"),
    [
        (1, "2 or more"),
        ("five", "not understood"),
        ([0, 1], "one fold label"),
        (ShuffleSplit(2), "exactly once"),
    ],
)
def test_unusable_folds_are_refused(people, cv, message):
    with pytest.raises(ValueError, match=message):
        fit(people, people.Y, cv=cv)


def test_a_search_tunes_on_whole_clusters(people, spied):
    fit(people, people.score, GridSearchCV(Spy(), {}, cv=3), cv=2)
    sizes = people.Z.value_counts()
    assert len(spied) == 3 * (3 + 1)
    for X, _, weights in spied:
        seen = pd.Series(X[:, 0]).value_counts()
        assert seen.eq(sizes[seen.index]).all()
        assert weights is not None


class WatchedLasso(LassoCV):
    def fit(self, X, y, sample_weight=None):
        assert all(set(X[train, 0]).isdisjoint(X[test, 0]) for train, test in self.cv)
        return super().fit(X, y, sample_weight)


@pytest.mark.parametrize(
    "learner",
    [
        WatchedLasso(alphas=3),
        make_pipeline(StandardScaler(), WatchedLasso(alphas=3)),
        GridSearchCV(make_pipeline(StandardScaler(), Ridge()), {"ridge__alpha": [1, 10]}),
    ],
)
def test_built_in_tuning_gets_whole_clusters(people, learner):
    ensemble = fit(people, people.score, [learner], cv=2)
    assert np.isfinite(ensemble.cv_risk_).all()
    assert "takes no weights" not in str(ensemble.summary())
