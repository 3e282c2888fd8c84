import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from libraries import (
    GLM,
    CorrelationScreener,
    LassoScreener,
    Stepwise,
)
from superlearner_h import Pooled, SuperLearner
from tests.helpers import Spy, difference, study_of
from tmle import GComputation

RNG = np.random.default_rng(0)
WIDE = RNG.normal(size=(200, 12))
SIGNAL = RNG.normal(WIDE[:, 2] - WIDE[:, 7])


def test_the_correlation_screener_is_pearsons_test():
    passed = [stats.pearsonr(column, SIGNAL).pvalue <= 0.3 for column in WIDE.T]
    assert CorrelationScreener(0.3).fit(WIDE, SIGNAL).get_support().tolist() == passed


def test_the_lasso_screener_keeps_the_strongest():
    assert LassoScreener(max_columns=2).fit(WIDE, SIGNAL).get_support(indices=True).tolist() == [2, 7]


def test_screening_happens_inside_the_fold(spied):
    pipeline, folds = make_pipeline(CorrelationScreener(0, 1, 1), Spy()), np.arange(200) % 2
    y = np.where(folds == 0, WIDE[:, 0], 3 * WIDE[:, 1])
    SuperLearner([pipeline], cv=folds).fit(WIDE, y)
    kept = [next(i for i in range(12) if seen[0, 0] in WIDE[:, i]) for seen, _, _ in spied]
    assert kept == [1, 1, 0]


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(CorrelationScreener(0, 1, 1), GLM()),
        make_pipeline(LassoScreener(1, 1), GLM()),
        make_pipeline(SelectKBest(f_regression, k=1), GLM()),
        GridSearchCV(make_pipeline(SelectKBest(f_regression), GLM()), {"selectkbest__k": [1]}, cv=2),
        Stepwise(cost=40),
    ],
)
def test_the_exposure_is_never_screened_out(people, learner):
    study = study_of(people, outcome="score", covariates=["W", "kind"])
    found, expected = (
        difference(GComputation(outcome_learner=each, variance="influence").fit(study)).estimate
        for each in (learner, Pooled(GLM(), ["W"]))
    )
    assert found == pytest.approx(expected)


PEOPLE = pd.DataFrame(
    {"who": list("pqrst"), "home": [1, 1, 1, 2, 2], "age": [10, 20, 60, 5, np.nan], "sex": list("fmffm")},
    index=[9, 9, 3, 2, 1],
)
