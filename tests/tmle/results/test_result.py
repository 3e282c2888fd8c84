import json
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from tests.helpers import simulate, study_of, tmle_ia
from tmle import TMLE, Unadjusted


def test_it_prints_on_one_screen(people):
    text = str(TMLE(outcome_learner="glm", propensity_learner="glm").fit(study_of(people)))
    assert len(text.splitlines()) <= 45
    assert max(map(len, text.splitlines())) <= 100
    for part in (
        "clusters",
        "difference",
        "Variance: auto",
        "glm_context",
        "pooled+context",
        "Propensity score",
    ):
        assert part in text


def test_it_is_immutable_and_can_be_stored(people):
    result = tmle_ia().fit(study_of(people))
    table = result.table
    table.iloc[:] = 0
    assert result.table.estimate.all()
    with pytest.raises(AttributeError):
        result.estimator = "other"
    assert pickle.loads(pickle.dumps(result)).to_dict() == json.loads(
        json.dumps(result.to_dict(), allow_nan=False)
    )


def test_editing_a_table_changes_no_other(people):
    result = Unadjusted().fit(study_of(people))
    table, before = result.table, result.table.to_csv()
    table.index.name, table.columns.name = "effect", "figure"
    assert result.table.to_csv() == before
    assert result.table.columns.name is None


def test_diagnostics_equal_plain_calculations(people):
    result, means = tmle_ia().fit(study_of(people)), people.groupby("id")[["A", "W"]].mean()
    score, found = result.propensity_scores, result.diagnostics
    weights = 1 / score.where(means.A == 1, 1 - score)
    arms = [means.A == 1, means.A == 0]
    within = people.groupby("id").W.var(ddof=0)
    spread = np.sqrt(np.mean([means.W[arm].var(ddof=0) + within[arm].mean() for arm in arms]))
    before, after = (
        np.subtract(*(np.average(means.W, weights=w * arm) for arm in arms)) for w in (1, weights)
    )
    assert found.propensity_range == (score.min(), score.max())
    np.testing.assert_allclose(found.balance.loc["W"], [before / spread, after / spread])
    np.testing.assert_allclose(
        found.effective_clusters, [weights[arm].sum() ** 2 / (weights[arm] ** 2).sum() for arm in arms]
    )


def test_the_icc_is_that_of_an_analysis_of_variance():
    data = simulate(sizes=(8, 9))
    squares = sm.stats.anova_lm(smf.ols("score ~ A", data).fit(), smf.ols("score ~ C(id)", data).fit())
    between, within = squares.ss_diff[1] / squares.df_diff[1], squares.ssr[1] / squares.df_resid[1]
    icc = Unadjusted().fit(study_of(data, outcome="score")).diagnostics.icc
    assert icc == pytest.approx((between - within) / (between + 7 * within))


def test_an_outlying_cluster_is_the_most_influential(people):
    study = study_of(people.assign(score=people.score + 30 * (people.id == 11)), outcome="score")
    assert Unadjusted().fit(study).diagnostics.influential.index[0] == 11
