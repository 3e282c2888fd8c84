"""An exposure of individuals, in clusters that stay the independent units."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from benchmarks import cases
from libraries import GLM
from superlearner_h import Pooled, SuperLearner
from tests.helpers import assert_near_a_refitted_variance, assert_subgroups_are_studies, difference
from tmle import (
    IPTW,
    TMLE,
    AdaptiveTMLE,
    GComputation,
    Proportion,
    Rate,
    Survival,
    Unadjusted,
    randomization_test,
)

CASE, SITES = (cases.individual(np.random.default_rng(0), randomized=flag) for flag in (False, True))
CONTEXT = CASE.data.assign(context=CASE.data.groupby("id").W.transform("mean"))


@pytest.mark.parametrize("target", ["cluster", "individual"])
def test_the_unadjusted_difference_has_a_cluster_robust_error(target):
    weights = 1 / CASE.data.groupby("id").id.transform("size") if target == "cluster" else 1.0
    fit = smf.wls("Y ~ A", CASE.data, weights=weights).fit(
        cov_type="cluster", cov_kwds={"groups": CASE.data.id}
    )
    result = Unadjusted().fit(CASE.study(target=target))
    assert difference(result).estimate == pytest.approx(fit.params.A)
    assert difference(result).std_error == pytest.approx(fit.bse.A, rel=0.06)
    assert result.arms.clusters.tolist() == [40, 40]
    assert "Spillover is not estimated" in " ".join(result.notes)


@pytest.mark.parametrize("context", [False, True])
@pytest.mark.parametrize("encode", [False, True])
@pytest.mark.slow
def test_both_nuisance_functions_may_use_the_context(context, encode):
    terms, study = "W + Z" + " + context" * context, CASE.study(target="individual")
    result = GComputation(outcome_learner=Pooled(GLM("gaussian"), context=context, encode=encode)).fit(study)
    assert difference(result).estimate == pytest.approx(smf.ols(f"Y ~ A + {terms}", CONTEXT).fit().params.A)
    result = IPTW(propensity_learner=Pooled(GLM(), context=context, encode=encode)).fit(study)
    expected = smf.logit(f"A ~ {terms}", CONTEXT).fit(disp=0).predict()
    np.testing.assert_allclose(result.propensity_scores, expected, rtol=1e-6)
    given = CONTEXT.rename(columns={"context": "W (cluster mean)"})
    np.testing.assert_allclose(result.propensity_ensemble.predict(given), expected, rtol=1e-6)
    if context:
        with pytest.raises(ValueError, match="cluster mean"):
            result.propensity_ensemble.predict(CASE.data)


@pytest.mark.slow
def test_the_default_library_removes_confounding_by_context_and_keeps_clusters_whole():
    case = cases.individual(np.random.default_rng(1), 150)
    result, blind = (
        TMLE().fit(case.study()),
        TMLE(outcome_learner=GLM(), propensity_learner=GLM()).fit(case.study()),
    )
    assert (
        abs(difference(result).estimate - 0.4)
        < 2.5 * difference(result).std_error
        < difference(blind).estimate - 0.4
    )
    assert pd.Series(result.outcome_ensemble.folds_).groupby(case.data.id).nunique().max() == 1
    assert set(result.outcome_ensemble.summary().level[1:]) == {"pooled", "pooled+context"}


def test_with_the_clusters_as_strata_it_is_the_t_test_of_their_own_effects():
    effects = SITES.data.groupby(["id", "A"]).Y.mean().unstack().diff(axis=1)[1]
    found = difference(Unadjusted().fit(SITES.study()))
    assert found.estimate == pytest.approx(effects.mean())
    assert found.std_error == pytest.approx(stats.sem(effects), rel=0.02)
    few = cases.Case(SITES.data[SITES.data.id < 3].groupby(["id", "A"]).head(2), SITES.roles, {})
    assert randomization_test(few.study(covariates=[])).n_allocations == 6**3


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "roles",
    [
        {"outcome": Proportion("ill", "trials")},
        {"outcome": Rate("ill", "time")},
        {"outcome": Survival("time", "ill", 1)},
        {"outcome": "gappy"},
        {"exposure": "arm", "control": 0, "strata": None},
        {"period": "wave", "strata": None, "baseline": 0, "assignment_probability": "observed"},
    ],
)
@pytest.mark.slow
def test_it_goes_with_every_kind_of_study(roles, tmp_path):
    data, rng = SITES.data, np.random.default_rng(0)
    data = data.assign(
        ill=(data.Y > 0) * 1, trials=2, time=rng.uniform(0.2, 2, len(data)), half=data.id % 2 == 0
    )
    data = data.assign(
        gappy=data.Y.mask(data.index % 6 == 0), arm=data.A * (1 + data.index % 2), wave=data.index % 3
    )
    case = cases.Case(data, SITES.roles, {})
    study, small = case.study(**roles), SuperLearner("glm", cv=3)
    plain = Unadjusted().fit(study).contrast({1: 1, 0: -1})
    for estimator in (
        TMLE("II", outcome_learner=small, propensity_learner=small),
        *[AdaptiveTMLE()] * (study.strata is not None),
    ):
        found = (result := estimator.fit(study)).contrast({1: 1, 0: -1})
        assert study.strata is None or abs(found.estimate - plain.estimate) < 2.5 * plain.std_error
        assert_near_a_refitted_variance(estimator, study, result)
    assert_subgroups_are_studies(case, roles, "half")
    result.report(tmp_path / "report.html")
    assert "does not affect another" in (tmp_path / "report.html").read_text("utf-8")
