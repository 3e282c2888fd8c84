"""Strata, and assignment probabilities in each of their forms."""

from itertools import combinations, product

import numpy as np
import pytest
import statsmodels.formula.api as smf

from benchmarks import cases
from libraries import GLM
from superlearner_h import ClusterLevel, SuperLearner
from tests.helpers import difference
from tmle import IPTW, TMLE, AdaptiveTMLE, Unadjusted, randomization_test, subgroup_effects

UNEVEN = ((4, 2), (3, 3), (2, 4), (6, 2))
IGNORED = {"strata": None, "assignment_probability": 0.5}


def draw(counts=UNEVEN, seed=0):
    case = cases.stratified(np.random.default_rng(seed), counts)
    case.data["chance"] = np.array([exposed / (exposed + rest) for rest, exposed in counts])[
        case.data.stratum
    ]
    return case


@pytest.mark.parametrize("times", [1, 10])
def test_the_unadjusted_estimate_is_the_strata_s_average_with_about_neymans_error(times):
    case = draw(tuple((rest * times, exposed * times) for rest, exposed in UNEVEN))
    cells = case.data.groupby("id").mean().groupby(["stratum", "A"]).Y
    shares = cells.size().groupby("stratum").sum() / cells.size().sum()
    found = difference(Unadjusted().fit(case.study()))
    assert found.estimate == pytest.approx(shares @ cells.mean().unstack().diff(axis=1)[1])
    neyman = np.sqrt(shares**2 @ (cells.sem() ** 2).groupby("stratum").sum())
    assert found.std_error == pytest.approx(neyman, rel=0.15 if times == 1 else 0.02)


def test_even_strata_give_least_squares_with_hc2_and_its_degrees_of_freedom():
    case = draw(((3, 3),) * 4)
    fit = smf.ols("Y ~ A + C(stratum)", case.data.groupby("id").mean()).fit(cov_type="HC2")
    result = Unadjusted().fit(case.study())
    assert difference(result).std_error == pytest.approx(fit.bse.A, rel=0.03)
    design, arm = fit.model.exog, case.data.groupby("id").A.first().to_numpy(int)
    maker = np.eye(len(arm)) - design @ np.linalg.pinv(design)
    signs = 2 * arm - 1
    spread = np.outer(signs, signs) * (maker * np.bincount(arm, fit.resid**2)[arm] @ maker)
    satterthwaite = spread.trace() ** 2 / np.sum(spread**2)
    assert satterthwaite < fit.df_resid
    assert result.degrees_of_freedom["difference"] == pytest.approx(satterthwaite)


@pytest.mark.parametrize("counts", [((3, 3),) * 4, ((1, 1),) * 12, ((2, 2),) * 15])
@pytest.mark.parametrize("variance", ["auto", "influence", "cross_validated", "jackknife", "bootstrap"])
@pytest.mark.slow
def test_every_variance_takes_credit_and_no_more(variance, counts):
    case = draw(counts)
    case.data["Y"] += case.data.stratum
    expected = smf.ols("Y ~ A + C(stratum)", case.data.groupby("id").mean()).fit().bse.A
    found, ignored = (
        difference(Unadjusted(variance=variance, n_bootstrap=300).fit(case.study(**roles)))
        for roles in ({}, IGNORED)
    )
    assert found.estimate == pytest.approx(ignored.estimate)
    breaks_pairs = variance == "bootstrap" and counts[0] == (1, 1)  # a resample keeps only two in five whole
    assert 0.9 < found.std_error / expected < (np.sqrt(5 / 2) if breaks_pairs else 1.25)
    assert ignored.std_error > 2 * expected


def test_learners_get_the_strata_as_categories_and_folds_are_spread_over_them():
    case = draw(((4, 4),) * 4)
    result = TMLE(outcome_learner=SuperLearner([ClusterLevel(GLM("gaussian"))], cv=4)).fit(case.study())
    fit = smf.ols("Y ~ A + W + Z + C(stratum)", case.data.groupby("id").mean()).fit(cov_type="HC2")
    assert difference(result).estimate == pytest.approx(fit.params.A)
    assert difference(result).std_error == pytest.approx(fit.bse.A, rel=0.03)
    assert result.propensity_ensemble is None
    assert (case.data.groupby(["stratum", "A", result.outcome_ensemble.folds_]).id.nunique() == 1).all()
    assert np.isfinite(result.outcome_ensemble.predict(case.data)).all()
    assert "stratum" in AdaptiveTMLE().fit(case.study()).candidate_risks["outcome"]


def test_a_column_a_dict_and_the_observed_shares_are_known_scores():
    case = draw()
    expected = Unadjusted().fit(case.study())
    case.data["rest"] = 1 - case.data.chance
    for given in ("chance", {1: "chance", 0: "rest"}):
        result = IPTW().fit(case.study(strata=None, assignment_probability=given))
        np.testing.assert_allclose(result.propensity_scores, expected.propensity_scores)
        assert difference(result).estimate == pytest.approx(difference(expected).estimate)
    for given, score in (
        ("observed", 11 / 26),
        ({0: 0.6, 1: 0.4}, 0.4),
        ({"treated": 0.4, "control": 0.6}, 0.4),
    ):
        np.testing.assert_allclose(
            IPTW().fit(case.study(strata=None, assignment_probability=given)).propensity_scores, score
        )
    assert "replace assignment_probability=0.5" in " ".join(
        IPTW().fit(case.study(assignment_probability=0.5)).notes
    )


def test_the_chance_of_the_arm_received_draws_a_warning():
    case = draw(((16, 8),) * 2)
    case.data["chance"] = np.where(case.data.A, 1 / 3, 2 / 3)
    with pytest.warns(UserWarning, match="not of the arm that a cluster received"):
        Unadjusted().fit(case.study(strata=None, assignment_probability="chance"))


def test_the_randomization_test_stays_within_strata():
    case = draw(((2, 2),) * 3)
    data = case.data.groupby("id").mean()
    residuals = (data.Y - data.groupby("stratum").Y.transform("mean")).to_numpy()
    ways = product(*(combinations(range(start, start + 4), 2) for start in (0, 4, 8)))
    sums = np.array([abs(residuals[np.concatenate(way)].sum()) for way in ways])
    test = randomization_test(case.study(covariates=[]))
    assert (test.exact, test.n_allocations) == (True, 216)
    assert test.p_value == pytest.approx(np.mean(sums >= abs(residuals @ data.A) - 1e-9))


def test_a_subgroup_is_analyzed_as_a_study_of_its_own_if_its_strata_allow():
    case = draw(((12, 6), (8, 10)))
    case.data["high"] = case.data.Z > 0
    found = subgroup_effects(case.study(), Unadjusted(), by="high").table.loc["True"]
    alone = cases.Case(case.data[case.data.high], case.roles, {})
    np.testing.assert_allclose(found, difference(Unadjusted().fit(alone.study())))
    case.data["high"] |= (case.data.stratum == 0) & (case.data.A == 1)
    assert (
        "no stratification correction"
        in subgroup_effects(case.study(), Unadjusted(), by="high").results["False"].notes[0]
    )


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"strata": "A"}, "the exposure and also as the strata"),
        ({"strata": ["stratum", "Z"]}, "has nobody in the arm"),
        ({"strata": "W"}, "varies within cluster"),
        ({"block": "Z"}, "not both"),
        ({"assignment_probability": "W"}, "strictly between 0 and 1"),
        ({"assignment_probability": "chanse"}, "chance"),
    ],
)
def test_a_wrong_design_is_refused(roles, message):
    with pytest.raises(ValueError, match=message):
        draw().study(**roles)
