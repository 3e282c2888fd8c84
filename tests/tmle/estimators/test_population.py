"""The effect among the treated or the control clusters, and the E-value."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from benchmarks import cases
from libraries import GLM, Mean
from superlearner_h import ClusterLevel
from tests.helpers import difference, study_of, tmle_ia, trial
from tmle import IPTW, TMLE, GComputation, Unadjusted
from tmle._results.sensitivity import e_values

CASE = cases.among_treated(np.random.default_rng(0), 200)
LOGISTIC, LINEAR = ClusterLevel(GLM()), ClusterLevel(GLM("gaussian", interactions=True))


@pytest.mark.parametrize(("population", "own"), [("treated", 1), ("control", 0)])
@pytest.mark.slow
def test_each_estimator_is_its_textbook_formula(population, own):
    data, other = CASE.data.groupby("id").mean(), "control" if own else "treated"
    members = own == data.A
    chance = smf.logit("I(1 * members) ~ W + Z", data).fit(disp=0).predict()
    odds, predicted = (
        ~members * chance / (1 - chance),
        smf.ols("Y ~ (A + W + Z)**2", data).fit().predict(data.assign(A=1 - own)),
    )
    augmented = predicted[members].mean() + np.average(data.Y - predicted, weights=odds)
    for estimator, expected, tolerance in (
        (IPTW(propensity_learner=LOGISTIC), np.average(data.Y, weights=odds), 1e-6),
        (GComputation(outcome_learner=LINEAR), predicted[members].mean(), 1e-6),
        (TMLE(outcome_learner=LINEAR, propensity_learner=LOGISTIC), augmented, 1e-3),
    ):
        result = estimator.set_params(population=population).fit(CASE.study())
        assert result.table.estimate[population] == pytest.approx(data.Y[members].mean())
        assert result.table.estimate[other] == pytest.approx(expected, abs=tolerance)
        assert result.table.std_error[population] == pytest.approx(data.Y[members].sem(), rel=0.06)
        assert f"with A = {own}" in result.estimand
        jackknife = estimator.set_params(variance="jackknife").fit(CASE.study())
        assert difference(result).std_error == pytest.approx(difference(jackknife).std_error, rel=0.1)


@pytest.mark.parametrize("wrong", ["outcome_learner", "propensity_learner"])
def test_it_is_doubly_robust_and_not_the_average_effect(wrong):
    case = cases.among_treated(np.random.default_rng(1), 6000)
    learners = {"outcome_learner": LINEAR, "propensity_learner": LOGISTIC, wrong: ClusterLevel(Mean())}
    found = difference(TMLE(**learners, population="treated").fit(case.study()))
    assert abs(found.estimate - case.truth["difference"]) < 3 * found.std_error < found.estimate - 0.3


@pytest.mark.parametrize(("arm", "advice", "other"), [(1, "control", "treated"), (0, "treated", "control")])
@pytest.mark.slow
def test_the_overlap_warning_names_the_population_that_draws_none(arm, advice, other):
    data = CASE.data.assign(kind=(arm == CASE.data.A) & (CASE.data.id % 3 > 0))
    study = cases.Case(data, {}, {}).study(covariates=["kind"])
    with pytest.warns(UserWarning, match=f"population='{advice}'"):
        tmle_ia().fit(study)
    with pytest.warns(UserWarning, match="extrapolation"):
        tmle_ia(population=other).fit(study)
    assert not tmle_ia(population=advice).fit(study).warnings


def test_e_values_are_the_published_ones_and_belong_to_observational_studies(people):
    """VanderWeele and Ding's example is a risk ratio of 3.9, from 1.8 to 8.7."""
    found = e_values(*np.array([[3.9, 1.8, 8.7], [1 / 3.9, 1 / 8.7, 1 / 1.8], [1.2, 0.9, 1.6]]).T)
    np.testing.assert_allclose(found, [[7.26, 3], [7.26, 3], [1.69, 1]], atol=0.005)
    result = Unadjusted().fit(study_of(people))
    ratio = result.table.estimate["ratio"]
    assert result.e_value.estimate == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))
    assert f"E-value of the ratio: {result.e_value.estimate:.2f}" in str(result)
    assert Unadjusted().fit(trial(people, outcome="Y")).e_value is None
