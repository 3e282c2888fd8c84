"""Stepped wedges, crossovers, repeated surveys and their baselines."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from benchmarks import cases
from benchmarks.cases import changed
from libraries import GLM
from superlearner_h import ClusterLevel
from tests.helpers import Spy, assert_near_a_refitted_variance, assert_subgroups_are_studies, difference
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

WEDGE = cases.wedge(np.random.default_rng(0))
GAPPY = cases.Case(WEDGE.data.query("(id + 2 * period) % 7 != 0"), WEDGE.roles, WEDGE.truth)


def cells_of(case):
    cells = case.data.groupby(["id", "period"], as_index=False).agg(
        **{name: (name, "mean") for name in "AWZY"}, n=("Y", "size")
    )
    return cells[cells.groupby("period").A.transform("nunique") == 2]


def within_periods(cells):
    return np.average(
        cells.groupby(["period", "A"]).Y.mean().unstack().diff(axis=1)[1],
        weights=cells.groupby("period").size(),
    )


@pytest.mark.parametrize("case", [WEDGE, GAPPY], ids=["whole", "gaps"])
def test_arms_are_compared_within_periods_and_clusters_stay_the_units(case):
    cells, result = cells_of(case), Unadjusted().fit(case.study())
    assert difference(result).estimate == pytest.approx(within_periods(cells))
    assert result.influence_curve.index.tolist() == list(range(12))
    assert result.arms.clusters.sum() == len(cells)
    fit = smf.ols("Y ~ A + C(period)", cells).fit(cov_type="cluster", cov_kwds={"groups": cells.id})
    assert difference(result).std_error == pytest.approx(fit.bse.A, rel=0.2)
    notes = " ".join(result.notes)
    assert all(
        words in notes
        for words in ("2 periods of 'period' (0, 4)", "name it as baseline=", "no anticipation")
    )
    shares = cells.groupby("period").A.transform("mean")
    weights = cells.n / np.where(cells.A, shares, 1 - shares)
    pooled = Unadjusted().fit(case.study(target="individual"))
    assert pooled.means[1] == pytest.approx(np.average(cells.Y, weights=weights * cells.A))


@pytest.mark.parametrize("variance", ["auto", "influence", "cross_validated", "jackknife", "bootstrap"])
def test_no_trend_moves_the_estimate_or_any_error(variance):
    estimator = Unadjusted(variance=variance, n_bootstrap=200)
    flat, steep = (
        estimator.fit(each.study())
        for each in (WEDGE, changed(WEDGE, Y=WEDGE.data.eval("Y + 3 * period**2")))
    )
    np.testing.assert_allclose(difference(steep)[:2], difference(flat)[:2], rtol=0.01)


def test_a_crossover_is_the_t_test_of_the_clusters_own_differences():
    case = cases.crossover(np.random.default_rng(0))
    cells = cells_of(case).pivot(index="id", columns="period")
    halves = (cells.Y[1] - cells.Y[0]) / 2
    expected = stats.ttest_ind(halves[cells.A[1] == 1], halves[cells.A[1] == 0])
    found = difference(Unadjusted().fit(case.study()))
    assert found.estimate / found.std_error == pytest.approx(expected.statistic, rel=0.08)


def test_the_period_always_enters_the_outcome_regression(spied):
    GComputation(outcome_learner=ClusterLevel(GLM(), [])).fit(WEDGE.study())
    TMLE(outcome_learner=ClusterLevel(Spy(), [])).fit(WEDGE.study())
    assert {columns.shape[1] for columns, _, _ in spied} == {3}
    result = GComputation(outcome_learner=ClusterLevel(GLM("gaussian"), [])).fit(WEDGE.study())
    assert difference(result).estimate == pytest.approx(
        smf.ols("Y ~ A + C(period)", cells_of(WEDGE)).fit().params.A
    )


def test_a_baseline_becomes_a_covariate_whatever_its_exposure_column_holds():
    cells = cells_of(WEDGE)
    cells["before"] = cells.id.map(WEDGE.data.query("period == 0").groupby("id").Y.mean())
    case = changed(WEDGE, A=WEDGE.data.A.mask(WEDGE.data.period == 0))
    learner = ClusterLevel(GLM("gaussian"))
    result = GComputation(outcome_learner=learner).fit(case.study(baseline=0))
    expected = smf.ols("Y ~ A + C(period) + W + Z + before", cells).fit().params.A
    assert difference(result).estimate == pytest.approx(expected)
    assert "baseline=" not in " ".join(result.notes)
    adjusted, plain = (
        TMLE(outcome_learner=learner).fit(study) for study in (case.study(baseline=0), WEDGE.study())
    )
    assert difference(adjusted).std_error < 0.7 * difference(plain).std_error
    assert "Missing values imputed" in " ".join(
        TMLE(outcome_learner=learner).fit(GAPPY.study(baseline=[0])).notes
    )


def test_periods_may_be_dates_or_text():
    expected = Unadjusted().fit(WEDGE.study(baseline=0)).table
    dates = pd.to_datetime(WEDGE.data.period, unit="D")
    for periods, first in ((dates, "1970-01-01"), (WEDGE.data.period.map("wave {}".format), "wave 0")):
        pd.testing.assert_frame_equal(
            Unadjusted().fit(changed(WEDGE, period=periods).study(baseline=first)).table, expected
        )


def test_the_randomization_test_permutes_whole_sequences():
    case = cases.wedge(np.random.default_rng(1), 6, 3)
    cells = cells_of(case).pivot(index="id", columns="period")
    outcomes, arms = (cells.Y - cells.Y.mean()).to_numpy(), cells.A.to_numpy() == 1

    def statistic(exposed):
        means, variances = [], []
        for members in (exposed, ~exposed):
            values, weights = outcomes[members], (1 / members.mean(axis=0) * members)[members]
            means.append(np.average(values, weights=weights))
            variances.append(
                np.sum((weights * (values - means[-1])) ** 2) / (weights.sum() ** 2 - weights @ weights)
            )
        return abs(means[0] - means[1]) / np.sqrt(sum(variances))

    others = np.array([statistic(arms[list(order)]) for order in permutations(range(6))])
    test = randomization_test(case.study(covariates=[]), confidence=0.8)
    assert (test.exact, test.n_allocations) == (True, 90)
    assert test.p_value == pytest.approx(np.mean(others >= statistic(arms) - 1e-9))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_that_test_keeps_its_level_when_clusters_miss_periods():
    p_values = []
    for seed in range(300):
        case, rng = cases.wedge(np.random.default_rng(seed)), np.random.default_rng([seed, 1])
        data = case.data[rng.random((12, 5))[case.data.id, case.data.period] > 0.15].eval("Y = Y - 0.4 * A")
        p_values.append(
            randomization_test(cases.Case(data, case.roles, {}).study(covariates=[]), draws=199).p_value
        )
    assert 0.05 <= np.mean(np.array(p_values) <= 0.1) <= 0.14


def test_a_matched_trial_with_repeated_surveys_is_the_paired_t_test():
    case = changed(WEDGE, A=WEDGE.data.id % 2, pair=WEDGE.data.id // 2)
    pairs = cells_of(case).groupby("id").Y.mean().to_numpy().reshape(-1, 2)
    found = difference(Unadjusted().fit(case.study(block="pair")))
    assert (found.estimate, found.std_error) == pytest.approx(
        (np.diff(pairs).mean(), stats.sem(np.diff(pairs))[0]), rel=0.08
    )
    assert randomization_test(case.study(block="pair", covariates=[])).n_allocations == 64


RNG = np.random.default_rng(0)
LARGE = cases.wedge(RNG, 24)
KINDS = changed(
    LARGE,
    events=RNG.poisson(np.exp(LARGE.data.Y / 3 - 1)).clip(0, 9),
    trials=9,
    time=RNG.exponential(size=len(LARGE.data)),
    gappy=LARGE.data.Y.mask(LARGE.data.index % 6 == 0),
    arm=LARGE.data.A * (1 + LARGE.data.id % 2),
    half=LARGE.data.id < 12,
    ill=(LARGE.data.Y > 1) * 1,
)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "roles",
    [
        {"outcome": Proportion("events", "trials")},
        {"outcome": Rate("events", "trials")},
        {"outcome": Survival("time", "ill", 1)},
        {"outcome": "gappy"},
        {"exposure": "arm", "control": 0},
        {"strata": "half"},
        {"assignment_probability": None},
    ],
)
@pytest.mark.slow
def test_periods_go_with_every_kind_of_study(roles, tmp_path):
    study = KINDS.study(baseline=0, **roles)
    plain = Unadjusted().fit(study).contrast({1: 1, 0: -1})
    for estimator in (
        TMLE(outcome_learner="glm"),
        IPTW(),
        AdaptiveTMLE()
        if study.assignment_probability
        else TMLE("II", outcome_learner="glm", propensity_learner="glm"),
    ):
        found = (result := estimator.fit(study)).contrast({1: 1, 0: -1})
        assert abs(found.estimate - plain.estimate) < 2.5 * plain.std_error
        assert_near_a_refitted_variance(estimator, study, result)
    assert_subgroups_are_studies(KINDS, {"baseline": 0} | roles, "half")
    result.report(tmp_path / "report.html")
    assert "arm in each period" in (tmp_path / "report.html").read_text("utf-8")


def test_the_diagram_shows_each_cluster_in_each_period():
    ax = Unadjusted().fit(GAPPY.study(baseline=0)).plot_design()
    order, image = [int(each.get_text()) for each in ax.get_yticklabels()], ax.images[0].get_array()
    arms = GAPPY.data.groupby(["id", "period"]).A.first().unstack().loc[order]
    np.testing.assert_array_equal(image[..., 3] > 0, arms.notna())
    np.testing.assert_array_equal(
        (image[..., 2] > 0.6)[:, 1:] & arms.notna().iloc[:, 1:], arms.iloc[:, 1:] == 1
    )
    assert image[:, [0, 4], 3].max() < 1 == image[:, 2, 3].max()


@pytest.mark.parametrize(
    ("case", "roles", "message"),
    [
        (WEDGE, {"period": None}, "Correct those rows.*period=.*stepped wedge.*exposure_level='individual'"),
        (WEDGE, {"period": None, "baseline": 0}, "needs period="),
        (WEDGE, {"baseline": 7}, "not a level"),
        (WEDGE, {"baseline": range(5)}, "none to analyze"),
        (changed(WEDGE, A=WEDGE.data.period > 2), {}, "cannot be told from the passing of time"),
        (changed(WEDGE, A=WEDGE.data.W > 0), {}, "varies within cluster.*exposure_level"),
        (changed(WEDGE, id=WEDGE.data.id + 100 * WEDGE.data.period), {"baseline": 0}, "keep their ids"),
    ],
)
def test_a_wrong_design_is_refused(case, roles, message):
    with pytest.raises(ValueError, match=message):
        case.study(**roles)


def test_a_clusters_covariate_is_not_taken_to_fix_an_exposure_that_never_changes():
    assert not Unadjusted().fit(changed(WEDGE, A=WEDGE.data.id % 2).study()).warnings


def test_unequal_sets_are_compared_within_even_if_a_cluster_misses_a_survey():
    sets = np.array([0, 0, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3])[WEDGE.data.id]
    data = WEDGE.data.assign(A=WEDGE.data.id.isin([0, 2, 4, 8]) * 1, set=sets).query("id != 4 or period != 1")
    flat, tilted = (cases.Case(data.eval(f"Y = Y + {step} * (set > 1)"), WEDGE.roles, {}) for step in (0, 10))
    found = [difference(Unadjusted().fit(each.study(block="set"))).estimate for each in (flat, tilted)]
    assert found[1] == pytest.approx(found[0])  # the shares of the periods alone would move it by about 2.5
    with pytest.warns(UserWarning, match="not within blocks"):
        Unadjusted().fit(changed(WEDGE, pair=WEDGE.data.id // 2).study(block="pair"))
