"""The comparison groups and the design score where designs meet, beside plain calculations."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from benchmarks import cases
from libraries import GLM
from superlearner_h import ClusterLevel
from tests.helpers import difference, study_of
from tmle import IPTW, TMLE, Proportion, Rate, Unadjusted, compare, subgroup_effects
from tmle._command import main


def plain(data, **roles):
    return Unadjusted().fit(study_of(data, covariates=[], **roles))


def surveys(clusters=120, seed=0):
    """A strong trend, no effect, and half of the controls miss the last survey."""
    rng, data = np.random.default_rng(seed), pd.DataFrame(np.ndindex(clusters, 3), columns=["id", "t"])
    data = data.assign(A=data.id % 2, pair=data.id // 2, p=rng.uniform(0.35, 0.65, clusters)[data.id])
    data["Y"] = rng.normal(3 * data.t + rng.normal(size=clusters)[data.pair], 0.5)
    return data.query("t < 2 or id % 4 > 0")


@pytest.mark.parametrize("target", ["cluster", "individual"])
def test_rows_totals_spells_and_frequency_weights_give_the_sites_own_differences(target):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.repeat(np.arange(24), rng.integers(30, 90, 24)), "n": 1})
    rows["A"] = (rng.random(len(rows)) < np.where(rows.id % 2, 0.75, 0.25)) * 1
    rows["Y"] = rng.binomial(1, np.where(rows.id % 2, 0.5, 0.1))
    roles = {"exposure_level": "individual", "strata": "id", "target": target}
    expected = difference(plain(rows, **roles))
    gaps = rows.groupby(["id", "A"]).Y.mean().unstack().diff(axis=1)[1]
    assert expected.estimate == pytest.approx(
        np.average(gaps, weights=rows.groupby("id").size() ** (target != "cluster"))
    )
    totals, counts = (rows.groupby(keys, as_index=False).sum() for keys in (["id", "A"], ["id", "A", "Y"]))
    spells = pd.concat([rows.assign(n=1 - 0.6 * rows.Y), rows[rows.Y == 1].assign(n=0.6, Y=0)])
    for data, form in (
        (totals, {"outcome": Proportion("Y", "n")}),
        (totals, {"outcome": Rate("Y", "n")}),
        (spells, {"outcome": Rate("Y", "n")}),
        (counts, {"weights": "n"}),
    ):
        np.testing.assert_allclose(difference(plain(data, **roles | form)), expected, rtol=1e-9)


def test_a_column_of_probabilities_weights_the_arms_within_each_period():
    data = surveys()
    weights = 1 / data.p.where(data.A == 1, 1 - data.p)
    means = (weights * data.Y).groupby([data.t, data.A]).sum() / weights.groupby([data.t, data.A]).sum()
    result = plain(data, period="t", assignment_probability="p")
    np.testing.assert_allclose(
        result.means[[0, 1]], np.average(means.unstack(), axis=0, weights=data.groupby("t").size())
    )
    flat = plain(data.eval("Y = Y - 3 * t"), period="t", assignment_probability="p")
    np.testing.assert_allclose(difference(result), difference(flat), rtol=1e-6)
    assert not result.warnings


def test_pairs_are_compared_in_the_periods_that_both_clusters_have():
    data = surveys()
    result = plain(data, period="t", block="pair", assignment_probability=0.5)
    gaps = data.pivot(index=["pair", "t"], columns="A", values="Y").diff(axis=1)[1]
    assert difference(result).estimate == pytest.approx(gaps.mean())
    assert "30 rows left out, in 30 block-periods of 'pair, t'" in " ".join(result.notes)


@pytest.mark.parametrize("probability", [0.5, "p"])
def test_blocks_that_never_have_both_arms_let_no_trend_in(probability):
    data = surveys().assign(pair=lambda data: data.pair.where(data.id < 60, data.id))
    with pytest.warns(UserWarning, match="left out") if probability == 0.5 else np.errstate():
        steep, flat = (
            plain(each, period="t", block="pair", assignment_probability=probability)
            for each in (data, data.eval("Y = Y - 3 * t"))
        )
    assert difference(steep).estimate == pytest.approx(difference(flat).estimate)


@pytest.mark.parametrize("variance", ["auto", "jackknife"])
@pytest.mark.parametrize("clusters", [24, 120])
def test_a_trend_adds_nothing_to_the_variance_of_a_fitted_score(clusters, variance):
    case = cases.wedge(np.random.default_rng(0), clusters)
    estimator = IPTW(propensity_learner=ClusterLevel(GLM()), variance=variance)
    steep = cases.changed(case, Y=case.data.eval("Y + 5 * period")).study(covariates=[])
    found, expected = (
        difference(estimator.fit(steep)),
        difference(Unadjusted(variance=variance).fit(case.study())),
    )
    np.testing.assert_allclose(found[:2], expected[:2], rtol=0.03)


def test_where_the_groups_levels_cost_much_the_result_points_to_tmle():
    case = cases.stratified(np.random.default_rng(0), ((8, 8),) * 2)
    steep = cases.changed(case, Y=case.data.eval("Y + 20 * stratum"))
    by_row, adjusted = (
        each.fit(steep.study(target="individual", covariates=[]))
        for each in (Unadjusted(), TMLE(outcome_learner="glm"))
    )
    assert "TMLE adjusts for them" in " ".join(by_row.notes)
    assert difference(adjusted).std_error < difference(by_row).std_error / 3
    for study in (steep.study(), case.study(target="individual")):
        assert "TMLE adjusts" not in " ".join(Unadjusted().fit(study).notes)


def cr2(data, columns):
    """The first coefficient's CR2 error, and the lesser of Bell and McCaffrey's df and Welch's."""
    design = columns.to_numpy(float)
    coefficients = np.linalg.pinv(design)
    maker = np.eye(len(design)) - design @ coefficients
    rows = [np.flatnonzero(data.id == each) for each in data.id.unique()]
    terms = np.array(
        [
            coefficients[0, at] @ np.linalg.inv(linalg.sqrtm(maker[np.ix_(at, at)]).real) @ maker[at]
            for at in rows
        ]
    )
    means = data.assign(residual=maker @ data.Y).groupby(["A", "id"]).residual.mean()
    by_arm = (means**2).groupby("A").mean()[data.A].to_numpy()
    spreads = [terms @ terms.T, terms * by_arm @ terms.T]
    return np.linalg.norm(terms @ data.Y), min(np.trace(each) ** 2 / np.sum(each**2) for each in spreads)


@pytest.mark.parametrize("design", ["individuals", "crossover", "surveys"])
def test_the_standard_error_is_cr2_where_the_estimate_is_least_squares(design):
    rng, data = np.random.default_rng(0), pd.DataFrame(np.ndindex(10, 4), columns=["id", "t"])
    data["A"] = {"individuals": data.t, "crossover": data.id + data.t, "surveys": data.id}[design] % 2
    data["Y"] = rng.normal(rng.normal(size=10)[data.id] * (1 + data.A))
    roles = {"exposure_level": "individual"} if design == "individuals" else {"period": "t"}
    result = plain(data, randomized=True, **roles)
    error, df = cr2(data, pd.concat([data.A, pd.get_dummies(data.t * ("period" in roles))], axis=1))
    assert (difference(result).std_error, result.degrees_of_freedom["difference"]) == pytest.approx(
        (error, df), rel=0.005
    )


def test_sets_of_one_to_three_give_the_t_test_of_their_own_differences():
    rng, data = np.random.default_rng(0), pd.DataFrame({"id": range(32)})
    data = data.assign(set=data.id // 4, A=data.id % 4 == 0, Y=rng.normal(size=32))
    gaps = data.groupby(["set", "A"]).Y.mean().unstack().diff(axis=1)[True]
    assert difference(plain(data, block="set")).std_error == pytest.approx(gaps.sem())


WEDGE = cases.wedge(np.random.default_rng(0))
PARALLEL = cases.changed(WEDGE, A=WEDGE.data.id % 2)


@pytest.mark.parametrize(
    ("case", "baseline", "message"),
    [
        (WEDGE, [0, 1], "3 clusters .* already had the exposure at the baseline"),
        (cases.changed(WEDGE, A=WEDGE.data.A | (WEDGE.data.id == 7)), 0, r"1 cluster \(7\) already had"),
        (WEDGE, 4, "period = 4.* comes after the analyzed period 1"),
        (PARALLEL, [0, 2], "period = 2.* comes after the analyzed period 1"),
    ],
)
def test_a_baseline_that_is_none_is_refused(case, baseline, message):
    with pytest.raises(ValueError, match=message):
        case.study(baseline=baseline)


@pytest.mark.parametrize("at_baseline", [0, 1, np.nan])
def test_a_parallel_trials_baseline_may_hold_its_arm_or_one_value(at_baseline):
    other = cases.changed(PARALLEL, A=PARALLEL.data.A.mask(PARALLEL.data.period == 0, at_baseline))
    found, expected = (
        TMLE(outcome_learner=GLM()).fit(each.study(baseline=0)).table for each in (other, PARALLEL)
    )
    pd.testing.assert_frame_equal(found, expected)


def test_what_cannot_be_analyzed_is_refused_before_any_fit(command, monkeypatch):
    case = cases.several(np.random.default_rng(0))
    (data := case.data.assign(high=case.data.W > 0)).to_csv("trial.csv", index=False)
    study, fits = cases.Case(data, case.roles, {}).study(), []
    monkeypatch.setattr(GLM, "fit", lambda *arguments, **_: fits.append(arguments))
    with pytest.raises(ValueError, match="one of two arms"):
        compare(study, [TMLE(), TMLE(population="treated")])
    with pytest.raises(ValueError, match=r"reports no ratio.*Compare the difference"):
        subgroup_effects(study, TMLE(), by="high", contrast="ratio")
    line = "trial.csv --cluster id --exposure A --treated 1 --control 0 --outcome Y --covariates W"
    line += " --randomization-test"
    for more in ("--subgroup high,W", "--adaptive", "--confidence 2"):
        assert command(main, *f"{line} {more}".split())[0] == 2
    assert not fits


def small_sites(size, count=1000):
    rng = np.random.default_rng(0)
    return pd.DataFrame(np.ndindex(count, size), columns=["id", "place"]), rng


@pytest.mark.parametrize("roles", [{}, {"period": "t"}])
def test_probabilities_that_vary_in_many_small_sites_are_not_rescaled_there(roles):
    data, rng = small_sites(16)
    data = data.assign(p=rng.choice([0.25, 0.75], len(data)), t=data.place % 2)
    data = data.assign(A=(rng.random(len(data)) < data.p) * 1, Y=rng.normal(4 * data.p, 0.5))
    data = data[data.groupby(["id", "t"]).A.transform("nunique").groupby(data.id).transform("min") == 2]
    roles = roles | {"exposure_level": "individual", "assignment_probability": "p"}
    result = plain(data, strata="id", **roles)
    np.testing.assert_allclose(difference(result), difference(plain(data, **roles)), rtol=1e-9)
    assert "too small to rescale" in " ".join(result.notes)


def test_pairs_with_unequal_chances_are_weighted_by_them():
    data, rng = small_sites(2)
    data = data.assign(pair=data.id, id=data.index, p=0.3 + 0.4 * data.place)
    data["A"] = (data.place == (rng.random(1000) < 0.7)[data.pair]) * 1
    data["Y"] = rng.normal(data.place, 0.5)
    gaps = data.pivot(index="pair", columns="A", values="Y").diff(axis=1)[1]
    found = difference(plain(data, block="pair", assignment_probability="p"))
    assert found.estimate == pytest.approx(np.average(gaps, weights=1 / data.p[data.A == 1]))


@pytest.mark.parametrize("form", [{"outcome": Rate("E", "T")}, {"weights": "w"}], ids=["rate", "weights"])
def test_weights_that_would_bias_small_sites_give_way_to_the_peoples_shares(form):
    data, rng = small_sites(6)
    time, w = rng.exponential(size=len(data)), rng.choice([1, 5], len(data))
    data = data.assign(A=(data.place > 1) * 1, T=time.clip(0, 2), E=(time < 2) * 1, w=w, Y=rng.normal(w))
    roles = {"exposure_level": "individual", "target": "individual"} | form
    found = difference(plain(data, strata="id", **roles))
    known = difference(plain(data, assignment_probability=2 / 3, **roles))
    np.testing.assert_allclose(found, known)
    assert abs(found.estimate) < 3 * found.std_error
