"""Several arms and factorials, beside plain calculations and statsmodels."""

import json
import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

from benchmarks import cases
from libraries import GLM, Mean
from superlearner_h import ClusterLevel
from tests.helpers import assert_near_the_influence_curve, difference
from tmle import (
    IPTW,
    TMLE,
    AdaptiveTMLE,
    GComputation,
    Unadjusted,
    compare,
    randomization_test,
    subgroup_effects,
)

THREE = cases.several(np.random.default_rng(0), (8, 10, 12))
FACTORIAL = cases.factorial(np.random.default_rng(0))
LINEAR = ClusterLevel(GLM("gaussian"))


def by_cluster(case):
    return case.data.groupby("id").mean()


def by_arm(case):
    return [group.to_numpy() for _, group in by_cluster(case).groupby("A").Y]


@pytest.mark.parametrize("variance", ["auto", "influence", "jackknife"])
def test_each_arm_has_the_table_of_its_own_two_arm_study(variance):
    result = Unadjusted(variance=variance).fit(THREE.study())
    np.testing.assert_allclose(result.means[[0, 1, 2]], [each.mean() for each in by_arm(THREE)])
    for arm in (1, 2):
        alone = Unadjusted(variance=variance).fit(THREE.study(treated=arm))
        assert f"left out, because they are in other arms ({3 - arm})" in alone.notes[0]
        columns = slice(None) if variance == "auto" else ["estimate", "std_error"]
        tolerance = 1e-9 if variance == "auto" else 0.02
        pd.testing.assert_frame_equal(
            result.table.loc[arm].loc[:, columns], alone.table.loc[:, columns], rtol=tolerance
        )


def test_a_contrast_is_welchs_and_the_joint_test_is_near_his():
    result, groups = Unadjusted().fit(THREE.study()), by_arm(THREE)
    assert result.contrast({2: 1, 1: -1}).std_error == pytest.approx(np.hypot(*map(stats.sem, groups[1:])))
    pd.testing.assert_series_equal(
        result.contrast({"1": 1, 0: -1}), result.table.loc[1, "difference"], check_names=False
    )
    assert result.contrast({0: 0.5, 1: 0.5}).estimate == pytest.approx(result.means[[0, 1]].mean())
    assert result.joint_test.p_value == pytest.approx(anova_oneway(groups).pvalue, rel=0.1)
    two = Unadjusted().fit(THREE.study(treated=2))
    assert two.joint_test.p_value == pytest.approx(difference(two).p_value)
    pd.testing.assert_frame_equal(two.simultaneous()[2:], two.table[2:])


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_simultaneous_intervals_and_p_values_are_the_multivariate_ts(alternative):
    result = Unadjusted(alternative=alternative).fit(THREE.study())
    shared, *own = (stats.sem(each) ** 2 for each in by_arm(THREE))
    correlation = np.eye(2) + (1 - np.eye(2)) * shared / np.sqrt(np.prod(np.add(own, shared)))
    for arm in (1, 2):
        row, df = result.simultaneous().loc[arm, "difference"], result.degrees_of_freedom[arm, "difference"]
        inside = stats.multivariate_t(shape=correlation, df=df, seed=0).cdf
        critical, score = (
            np.full(2, (row.ci_upper - row.estimate) / row.std_error),
            row.estimate / row.std_error,
        )
        assert inside(critical, lower_limit=-critical, maxpts=10**5) == pytest.approx(0.95, abs=1e-3)
        upper = np.full(2, {"two-sided": abs(score), "less": -score, "greater": score}[alternative])
        lower = -upper if alternative == "two-sided" else None
        assert row.p_value == pytest.approx(1 - inside(upper, lower_limit=lower, maxpts=10**5), abs=3e-3)


@pytest.mark.slow
def test_the_joint_test_keeps_its_level():
    p_values = []
    for seed in range(400):
        case = cases.several(np.random.default_rng(seed), (5,) * 5)
        case.data["Y"] -= 0.2 * case.data.A
        p_values.append(Unadjusted().fit(case.study(covariates=[])).joint_test.p_value)
    assert 0.02 <= np.mean(np.array(p_values) < 0.05) <= 0.08


def test_a_factorial_is_least_squares_on_centered_factors():
    result, data = Unadjusted().fit(FACTORIAL.study()), by_cluster(FACTORIAL)
    fit = smf.ols("Y ~ A * B", data.assign(A=data.A - 0.5, B=data.B - 0.5)).fit(cov_type="HC2")
    found = result.table.xs("difference", level=1)
    assert found.index.tolist() == ["A", "B", "A:B"]
    np.testing.assert_allclose(found[["estimate", "std_error"]].T, [fit.params[1:], fit.bse[1:]])
    positive = Unadjusted().fit(cases.Case(FACTORIAL.data.eval("Y = exp(Y)"), FACTORIAL.roles, {}).study())
    means, ratios = positive.means.unstack(), positive.table.estimate.xs("ratio", level=1)
    assert ratios["A"] == pytest.approx(means.loc[1].mean() / means.loc[0].mean())
    assert ratios["A:B"] == pytest.approx(means[1][1] / means[1][0] / (means[0][1] / means[0][0]))
    assert result.contrast({(1, 0): 1, (0, 0): -1}).estimate == pytest.approx(
        fit.params.A - fit.params["A:B"] / 2
    )


def test_a_factorials_outcome_regression_has_the_interaction():
    fit = smf.ols("Y ~ A * B + W + Z", by_cluster(FACTORIAL)).fit()
    table = GComputation(outcome_learner=LINEAR).fit(FACTORIAL.study()).table
    assert table.estimate["A:B", "difference"] == pytest.approx(fit.params["A:B"])


def test_an_observational_score_is_a_sequence_of_logistic_regressions():
    case = cases.several(np.random.default_rng(1), (30, 30, 30), trial=False)
    result, data = IPTW(propensity_learner=ClusterLevel(GLM())).fit(case.study()), by_cluster(case)
    first = smf.logit("I(1 * (A == 1)) ~ W + Z", data).fit(disp=0).predict(data)
    second = smf.logit("I(1 * (A == 2)) ~ W + Z", data[data.A != 1]).fit(disp=0).predict(data)
    scores = pd.DataFrame({1: first, 2: (1 - first) * second, 0: (1 - first) * (1 - second)})
    np.testing.assert_allclose(result.propensity_scores[[1, 2, 0]], scores, rtol=1e-6)
    expected = [np.average(data.Y, weights=(arm == data.A) / scores[arm].clip(0.025)) for arm in scores]
    np.testing.assert_allclose(result.means[[1, 2, 0]], expected, rtol=1e-6)
    assert list(result.propensity_ensemble) == [1, 2]
    jackknife = IPTW(propensity_learner=ClusterLevel(GLM()), variance="jackknife").fit(case.study())
    np.testing.assert_allclose(result.table.std_error, jackknife.table.std_error, rtol=0.12)


@pytest.mark.parametrize("wrong", ["outcome_learner", "propensity_learner"])
def test_every_arm_is_doubly_robust(wrong):
    case = cases.several(np.random.default_rng(2), (1500,) * 3, trial=False)
    learners = {
        "outcome_learner": LINEAR,
        "propensity_learner": ClusterLevel(GLM()),
        wrong: ClusterLevel(Mean()),
    }
    found, plain = (
        each.fit(case.study()).table.loc[list(case.truth)] for each in (TMLE(**learners), Unadjusted())
    )
    truth = list(case.truth.values())
    assert (abs(found.estimate - truth) < 3 * found.std_error).all()
    assert (abs(plain.estimate - truth) > 5 * plain.std_error).all()


LARGE = cases.several(np.random.default_rng(0), (24, 30, 36)), cases.factorial(np.random.default_rng(0), 24)
ESTIMATORS = [
    *(
        TMLE(outcome_learner=LINEAR, variance=name, n_bootstrap=150)
        for name in ("cross_validated", "jackknife", "bootstrap")
    ),
    TMLE("II", outcome_learner="glm", propensity_learner="glm", cross_fit=True),
    GComputation(outcome_learner="glm", sample_effect=True),
    IPTW(),
    AdaptiveTMLE(),
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("estimator", "case"), list(product(ESTIMATORS, LARGE)))
@pytest.mark.slow
def test_every_estimator_and_variance_takes_arms_and_missing_outcomes(estimator, case, tmp_path):
    gappy = cases.Case(case.data.assign(Y=case.data.Y.mask(case.data.index % 9 == 0)), case.roles, case.truth)
    result = pickle.loads(pickle.dumps(estimator.fit(gappy.study())))
    found = result.table.loc[list(case.truth)]
    assert (abs(found.estimate - list(case.truth.values())) < 3.5 * found.std_error).all()
    assert_near_the_influence_curve(estimator, gappy.study(), found)
    effects = json.loads(json.dumps(result.to_dict()))["effects"]
    assert [effects[str(key)][kind]["estimate"] for key, kind in case.truth] == found.estimate.tolist()
    assert "simultaneous" in str(result)


def test_subgroups_and_comparisons_go_arm_by_arm():
    case = cases.Case(THREE.data.assign(high=THREE.data.W > 0), THREE.roles, {})
    found = subgroup_effects(case.study(), Unadjusted(), by="high")
    alone = subgroup_effects(case.study(treated=2), Unadjusted(), by="high")
    pd.testing.assert_frame_equal(found.table.loc[2], alone.table)
    np.testing.assert_allclose(found.differences.loc[2].iloc[:, :2], alone.differences.iloc[:, :2], rtol=0.01)
    assert "2: True minus False" in str(found)
    table = compare(case.study(), [Unadjusted(), IPTW()])
    assert table.estimate[2, "IPTW"] == pytest.approx(
        difference(Unadjusted().fit(case.study(treated=2))).estimate
    )


def test_the_report_states_the_design_and_plots_every_arm(tmp_path):
    data = THREE.data.assign(A=THREE.data.A.map({0: "usual", 1: "<b>soap</b>", 2: "$water$"}))
    study = cases.Case(data, {}, {}).study(control="usual")
    result = TMLE(outcome_learner=LINEAR, propensity_learner=ClusterLevel(GLM())).fit(study)
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "observational, with 3 arms" in page
    assert "<b>" not in page
    assert [each.get_text() for each in result.plot_effects().get_yticklabels()][::2] == [
        "$water$",
        "<b>soap</b>",
    ]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: THREE.study(control=None, treated=1), "Name the reference arm"),
        (lambda: THREE.study(treated=0), "treated and as the control"),
        (lambda: THREE.study(assignment_probability=0.5), "dict by arm"),
        (lambda: THREE.study(assignment_probability={0: 0.5, 1: 0.5}), "chance of each"),
        (lambda: THREE.study(assignment_probability={0: 0.5, 1: 0.5, 2: 0.5}), "add up to 1.5"),
        (lambda: THREE.study(exposure="Z", covariates=[], control=THREE.data.Z[0]), "at most 20 arms"),
        (lambda: FACTORIAL.study(exposure=["A", "B", "Z"], covariates=[]), "two columns"),
        (lambda: FACTORIAL.study(exposure=["A", "Z"], covariates=[]), "must have two levels"),
        (lambda: TMLE(population="treated").fit(THREE.study()), "one of two arms"),
        (lambda: TMLE(fluctuation="difference").fit(THREE.study()), "for two arms"),
        (lambda: randomization_test(THREE.study()), "treated= and control="),
        (lambda: randomization_test(FACTORIAL.study()), "among the strata"),
        (lambda: Unadjusted().fit(THREE.study()).contrast({3: 1}), "not an arm"),
    ],
)
def test_what_makes_no_sense_is_refused(action, message):
    with pytest.raises(ValueError, match=message):
        action()
