"""Several outcomes, compliers, spillover and missing outcomes, against plain calculations."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import expit, logit

from benchmarks import further
from benchmarks.studies import FOLDER
from libraries import GLM
from tests.helpers import Spy, needs_studies
from tmle import (
    IPTW,
    TMLE,
    GComputation,
    Ordinal,
    Rate,
    Study,
    Survival,
    Unadjusted,
    combine,
    complier_effect,
    missing_sensitivity,
    spillover_effects,
)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = further.people(rng, 24)
    ranks = data.groupby("id").X.transform(lambda rows: rng.permutation(len(rows)) / len(rows))
    data["Z"] = (ranks < 0.3 + 0.4 * data.A) * 1
    data["D"] = (rng.random(len(data)) < 0.1 + 0.6 * data.A) * 1
    data["Y"], data["other"] = rng.normal(data.level + data.D + data.Z / 2), rng.normal(data.level)
    data["lost"] = data.Y.mask(rng.random(len(data)) < 0.3)
    return data.assign(event=(data.lost > 0.5).mask(data.lost.isna()).astype(float), pair=data.id // 2)


def study(data, outcome="Y", **roles):
    return Study(data, **{"cluster": "id", "exposure": "A", "outcome": outcome, "randomized": True} | roles)


def test_combined_outcomes_covary_as_their_clusters_means_do(data):
    effects = combine({name: Unadjusted().fit(study(data, name)) for name in ("Y", "other")})
    means = data.groupby(["A", "id"])[["Y", "other"]].mean()
    covariance = sum(means.loc[arm].cov() / 12 for arm in (0, 1))
    gaps = means.loc[1].mean() - means.loc[0].mean()
    np.testing.assert_allclose(effects.covariance, covariance, rtol=1e-8)
    np.testing.assert_allclose(effects.table.estimate, gaps)
    squared = gaps @ np.linalg.solve(covariance, gaps)
    df = stats.ttest_ind(means.loc[1], means.loc[0], equal_var=False).df.min()
    assert effects.joint_test.p_value == pytest.approx(stats.f.sf(squared * (df - 1) / (2 * df), 2, df - 1))
    together = effects.simultaneous()
    assert (effects.table.p_value < together.p_value).all()
    assert (together.p_value < 2 * effects.table.p_value + 1e-6).all()
    row = effects.transform(lambda each: abs(each.Y) / each.other)
    slopes = np.array([1, -gaps.Y / gaps.other]) / gaps.other
    assert row.std_error == pytest.approx(np.sqrt(slopes @ covariance @ slopes), rel=1e-5)


def test_clusters_are_matched_by_id_however_it_is_typed(data):
    whole, part = Unadjusted().fit(study(data)), data[data.id >= 6]
    plain, text = (
        combine({"all": whole, "part": Unadjusted().fit(study(each))})
        for each in (part, part.assign(id=part.id.astype(str))[::-1])
    )
    np.testing.assert_allclose(text.covariance, plain.covariance)
    assert plain.covariance.iloc[0, 1] > 0.7 * plain.covariance.iloc[0, 0]
    with pytest.warns(UserWarning, match="taken as independent"):
        apart = combine({"all": whole, "other": Unadjusted().fit(study(data.assign(id=data.id + 100)))})
    assert apart.covariance.iloc[0, 1] == 0


def test_the_joint_test_ignores_units_and_repeats(data):
    results = {name: Unadjusted().fit(study(data, name)) for name in ("Y", "other")}
    tiny = Unadjusted().fit(study(data.assign(other=data.other * 1e-12), "other"))
    for changed in ({"other": tiny}, {"again": results["Y"]}):
        np.testing.assert_allclose(combine(results | changed).joint_test, combine(results).joint_test)


def test_more_outcomes_than_the_clusters_allow_have_no_joint_test(data):
    few, rng = data[data.id < 8], np.random.default_rng(0)
    noises = rng.normal(size=(8, len(few)))
    effects = combine(
        {
            k: Unadjusted().fit(study(few.assign(Y=each + 50 * (k == 7) * few.A)))
            for k, each in enumerate(noises)
        }
    )
    assert effects.joint_test.isna().all()
    assert "too few for a joint test" in str(effects)


def test_several_arms_and_ratios_keep_their_rows(data):
    data = data.assign(A=data.id % 3, high=data.Y > 1, low=data.other < 0)
    results = {name: Unadjusted().fit(study(data, name, control=0)) for name in ("high", "low")}
    effects = combine(results, "ratio")
    for (arm, name), row in effects.table.iterrows():
        np.testing.assert_allclose(row, results[name].table.loc[arm, "ratio"])
    assert effects.transform(lambda each: each[2, "low"]).estimate == pytest.approx(
        results["low"].table.estimate[2, "ratio"]
    )
    assert effects.to_dict()["sizes"]["2"]["high"]["events"] == data.high[data.A != 1].sum()


@pytest.mark.filterwarnings("ignore")
def test_results_that_cannot_be_matched_are_refused(data):
    plain, paired = Unadjusted().fit(study(data)), Unadjusted().fit(study(data, block="pair"))
    shifted = Unadjusted().fit(study(data.assign(pair=(data.id + 1) // 2 % 12), block="pair"))
    for results, words in [
        ({"a": plain, "b": paired}, "have blocks"),
        ({"a": paired, "b": shifted}, "same block="),
        ({"a": plain, "b": Unadjusted(confidence=0.9).fit(study(data))}, "differ in confidence"),
        ([plain], "dict of results"),
    ]:
        with pytest.raises(ValueError, match=words):
            combine(results)
    with pytest.raises(ValueError, match="has no ratio"):
        combine({"a": plain}, "ratio")


def test_fiellers_limits_are_where_the_effect_on_the_remainder_is_just_significant(data):
    table = complier_effect(study(data), Unadjusted(), uptake="D").table
    assert table.estimate["complier"] == pytest.approx(table.estimate["outcome"] / table.estimate["uptake"])
    critical = ((table.ci_upper - table.estimate) / table.std_error)[["outcome", "uptake"]].max()
    for limit in table.loc["complier", ["ci_lower", "ci_upper"]]:
        rest = Unadjusted().fit(study(data.assign(Y=data.Y - limit * data.D)))
        assert abs(rest.table.estimate / rest.table.std_error)["difference"] == pytest.approx(critical)


@pytest.mark.parametrize("estimator", [Unadjusted(), TMLE(outcome_learner="glm")])
def test_with_full_uptake_the_complier_effect_is_the_effect(data, estimator):
    data = data.assign(D=np.where(data.A, "yes", "no"))
    table = complier_effect(study(data, "lost", covariates=["X"]), estimator, uptake="D").table
    np.testing.assert_allclose(table.loc["complier"], table.loc["outcome"], rtol=0.01)


def test_a_weak_instrument_is_a_warning_and_has_no_limits(data):
    with pytest.warns(UserWarning, match="hardly moves uptake"):
        effects = complier_effect(study(data.assign(D=data.index % 2)), Unadjusted(), uptake="D")
    assert effects.table.loc["complier", ["ci_lower", "ci_upper"]].tolist() == [-np.inf, np.inf]
    assert "no limits" in str(effects)
    assert "exclusion restriction" in " ".join(effects.notes)
    effects.plot(Figure().subplots())


@pytest.mark.parametrize("target", ["cluster", "individual"])
@pytest.mark.parametrize("pure", [False, True])
def test_spillover_is_hudgens_and_hallorans(data, target, pure):
    data = data.assign(Z=data.Z * (data.A if pure else 1))
    effects = spillover_effects(study(data, target=target), Unadjusted(), own="Z")
    cells = data.groupby(["A", "Z", "id"]).Y.mean()
    sizes = data.groupby("id").size() ** (target == "individual")
    m = cells.groupby(["A", "Z"]).apply(
        lambda each: np.average(each, weights=sizes[each.index.get_level_values("id")])
    )
    expected = {"direct, treated": m[1, 1] - m[1, 0], "direct, control": m.get((0, 1), np.nan) - m[0, 0]}
    expected |= {"indirect": m[1, 0] - m[0, 0], "total": m[1, 1] - m[0, 0]}
    pd.testing.assert_series_equal(effects.table.estimate[:-1], pd.Series(expected, name="estimate").dropna())
    overall = Unadjusted().fit(study(data, target=target)).table.loc["difference"]
    np.testing.assert_allclose(effects.table.loc["overall"], overall)
    assert ("cannot give 'direct, control'" in " ".join(effects.notes)) == pure
    if target == "cluster":
        paired = stats.ttest_rel(cells[1, 1], cells[1, 0]).confidence_interval()
        np.testing.assert_allclose(effects.table.loc["direct, treated", ["ci_lower", "ci_upper"]], paired)


@pytest.mark.parametrize(
    "estimator", [TMLE(outcome_learner="glm"), TMLE(outcome_learner=GLM(), variance="influence")]
)
def test_a_covariates_chance_imbalance_within_clusters_is_removed(data, estimator):
    exact = study(data.assign(Y=data.X + data.Z / 2), covariates=["X"], outcome_bounds=(-50, 50))
    adjusted, plain = (
        spillover_effects(exact, each, own="Z").table[:2] for each in (estimator, Unadjusted())
    )
    assert (abs(adjusted.estimate - 0.5) < 0.005).all()
    assert (adjusted.std_error < plain.std_error / 5).all()


@pytest.mark.filterwarnings("ignore:.*count only in the overall effect")
@pytest.mark.parametrize("design", [{"period": "t"}, {"strata": "t"}])
def test_a_group_whose_treated_are_all_assigned_lends_no_effect_its_level(design):
    data = pd.DataFrame(
        {"id": np.arange(1920) // 10, "t": np.arange(1920) // 480, "own": np.arange(1920) % 10}
    )
    data = data.assign(id=data.id % 48 if "period" in design else data.id, A=data.id % 2)
    data["Z"] = (data.own < np.where((data.t == 3) & (data.A == 1), 10, 3 + 4 * data.A)) * 1
    data["Y"] = np.random.default_rng(0).normal(data.Z + 5 * data.t, 0.01)
    effects = spillover_effects(study(data, **design), Unadjusted(), own="Z")
    np.testing.assert_allclose(effects.table.estimate[:4], [1, 1, 0, 1], atol=0.005)
    assert effects.warnings[0].startswith("48 of 192")


@pytest.fixture
def refusers():
    """A trial whose treated arm loses most of those who refuse. The effect among compliers is 0.5."""
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(400), 30)
    complier = rng.random(len(ids)) < 0.6
    data = pd.DataFrame({"id": ids, "A": ids % 2, "D": ids % 2 * complier})
    data["full"] = rng.normal(complier + 0.5 * data.D)
    data["leaves"] = (data.A == 1) & ~complier & (rng.random(len(ids)) < 0.6)
    return data.assign(Y=data.full.mask(data.leaves))


@pytest.mark.parametrize("estimator", [Unadjusted(), TMLE(outcome_learner="glm")])
def test_dropout_that_follows_uptake_is_adjusted_for(refusers, estimator):
    found = complier_effect(study(refusers), estimator, uptake="D").table.loc["complier"]
    assert abs(found.estimate - 0.5) < 3 * found.std_error < 0.15


@pytest.mark.parametrize("blank_among", ["all", "the lost"])
def test_dropout_that_follows_a_partly_blank_uptake_is_adjusted_for(refusers, blank_among):
    blank = np.random.default_rng(1).random(len(refusers)) < 0.4
    if blank_among == "the lost":
        blank &= refusers.leaves
    found, known = (
        complier_effect(study(data), Unadjusted(), uptake="D").table.estimate
        for data in (refusers.assign(D=refusers.D.mask(blank)), refusers)
    )
    np.testing.assert_allclose(found, known, atol=0.03)


def test_censoring_that_follows_uptake_is_adjusted_for(refusers):
    event = np.exp(-refusers.full)
    end = np.where(refusers.leaves, 0.05, 2)
    data = refusers.assign(T=np.minimum(event, end), E=(event <= end) * 1, by_then=(event <= 0.5) * 1)
    found, full = (
        complier_effect(study(data, outcome), Unadjusted(), uptake="D").table.estimate["complier"]
        for outcome in (Survival("T", "E", 0.5), "by_then")
    )
    assert found == pytest.approx(full, abs=0.03)


def test_uptake_that_is_lost_with_the_outcome_does_not_bias_it(refusers):
    chance = np.random.default_rng(1).random(len(refusers))
    data = refusers.assign(Y=refusers.full.mask(chance < 0.4), D=refusers.D.mask(chance < 0.35))
    effects = complier_effect(study(data), Unadjusted(), uptake="D")
    found = effects.table.loc["complier"]
    assert abs(found.estimate - 0.5) < 3 * found.std_error < 0.15
    assert not effects.warnings


@pytest.mark.parametrize(("analysis", "column"), [("compliers", "D"), ("spillover", "Z")])
def test_the_column_counts_for_dropout_as_a_post_baseline_covariate_does(data, analysis, column):
    data = data.assign(Y=data.lost.where(data[column] == 0, data.Y))
    effects = ANALYSES[analysis](study(data), Unadjusted())
    listed = Unadjusted().fit(study(data, post_baseline=[column])).table.estimate["difference"]
    assert effects.table.estimate["outcome" if column == "D" else "overall"] == pytest.approx(listed)
    assert not effects.warnings
    assert not ANALYSES[analysis](study(data, "lost"), Unadjusted()).warnings


def test_observational_g_computation_has_no_score_to_weight_a_shift_with(data):
    with pytest.raises(ValueError, match="Use TMLE or IPTW"):
        missing_sensitivity(study(data, "lost", randomized=False), GComputation())


def test_a_shift_moves_a_mean_by_the_share_that_is_missing(data):
    effects = missing_sensitivity(study(data, "lost"), Unadjusted(), [0, 2])
    base = Unadjusted().fit(study(data, "lost")).table.loc["difference"]
    share = data.lost.isna()[data.A == 1].groupby(data.id).mean().mean()
    np.testing.assert_allclose(effects.table.loc[0], base)
    assert effects.table.estimate[2] == pytest.approx(base.estimate + 2 * share)
    assert effects.transform(lambda each: (each[2] - each[0]) / 2).std_error == pytest.approx(
        data.lost.isna()[data.A == 1].groupby(data.id).mean().sem()
    )


def test_a_huge_shift_of_the_log_odds_fills_in_events(data):
    table = missing_sensitivity(study(data, "event"), Unadjusted(), [-40, 40]).table
    for shift, filling in [(-40, 0), (40, 1)]:
        filled = data.assign(event=data.event.mask(data.event.isna() & (data.A == 1), filling))
        expected = Unadjusted().fit(study(filled, "event")).table.loc["difference"]
        assert table.estimate[shift] == pytest.approx(expected.estimate, abs=0.003)
        assert table.std_error[shift] == pytest.approx(expected.std_error, rel=0.03)


def test_a_risks_shift_is_on_the_log_odds():
    rng = np.random.default_rng(0)
    data = further.people(rng, 600)
    data["Y"] = np.where(rng.random(len(data)) < 0.4, np.nan, rng.random(len(data)) < 0.2)
    table = missing_sensitivity(study(data), Unadjusted(), [0, 1]).table
    assert table.estimate[1] - table.estimate[0] == pytest.approx(
        0.4 * (expit(logit(0.2) + 1) - 0.2), abs=0.004
    )


@pytest.mark.parametrize("outcome", ["lost", "event"])
@pytest.mark.parametrize("estimator", [TMLE(outcome_learner="glm"), IPTW("II", propensity_learner="glm")])
def test_at_the_tipping_point_a_limit_is_zero(data, outcome, estimator):
    own = study(data, outcome, covariates=["X"])
    effects = missing_sensitivity(own, estimator)
    point, table = effects.tipping_point, effects.table
    limits = missing_sensitivity(own, estimator, [point]).table.iloc[0][["ci_lower", "ci_upper"]]
    assert limits.abs().min() < 1e-7
    verdicts = (table.ci_lower > 0) | (table.ci_upper < 0)
    assert verdicts[abs(table.index) < abs(point)].nunique() == 1 < verdicts.nunique()


def test_few_missing_risks_have_no_tipping_point(data):
    data = data.assign(Y=np.where(data.index % 200 == 0, np.nan, data.D))
    effects = missing_sensitivity(study(data), Unadjusted())
    assert effects.tipping_point is None
    assert "no tipping point" in str(effects)


def test_the_learners_are_fitted_once_for_all_shifts(data, spied):
    own = study(data, "event", covariates=["X"])
    estimator = TMLE(outcome_learner=Spy(), missingness_learner=Spy())
    estimator.fit(own)
    count = len(spied)
    missing_sensitivity(own, estimator, range(-5, 6))
    assert len(spied) == 2 * count > 0


ANALYSES = {
    "compliers": lambda own, estimator: complier_effect(own, estimator, uptake="D"),
    "spillover": lambda own, estimator: spillover_effects(own, estimator, own="Z"),
    "sensitivity": missing_sensitivity,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("analysis", "columns", "roles", "words"),
    [
        *((each, {"A": lambda d: d.id % 3}, {"control": 0}, "compares two arms") for each in ANALYSES),
        *((each, {"Y": lambda d: d.index % 3}, {"outcome": Ordinal("Y")}, "Ordinal") for each in ANALYSES),
        ("compliers", {"D": 1}, {}, "same in every row"),
        ("compliers", {"D": lambda d: d.D + 1}, {}, "Code it as 1 and 0"),
        ("compliers", {"D": lambda d: d.D.where(d.A == 1)}, {}, "write 0"),
        ("compliers", {}, {"covariates": ["D"]}, "also as the uptake"),
        ("compliers", {"T": 1.0}, {"outcome": Rate("Z", "T")}, "does not take a Rate"),
        ("spillover", {"Z": lambda d: d.A}, {}, "never varies"),
        ("spillover", {"Z": lambda d: d.Z.where(d.A == 1)}, {}, "pure control arm"),
        ("spillover", {}, {"exposure": "D", "exposure_level": "individual"}, "cluster's arm"),
        ("sensitivity", {}, {}, "none to shift"),
        ("sensitivity", {}, {"outcome": "lost", "missing_outcomes": "drop"}, "Use 'adjust'"),
        ("sensitivity", {"T": 1.0}, {"outcome": Survival("T", "D", 1)}, "censoring"),
    ],
)
def test_refusals_come_before_any_fit(data, monkeypatch, analysis, columns, roles, words):
    own = study(data.assign(**columns), **roles)
    monkeypatch.delattr("tmle._estimation.Procedure.run")
    with pytest.raises(ValueError, match=words):
        ANALYSES[analysis](own, Unadjusted())


@pytest.mark.parametrize("analysis", ANALYSES)
def test_effects_print_plot_pickle_and_become_json(data, analysis):
    effects = ANALYSES[analysis](study(data.rename(columns={"lost": "<b>$x^$"}), "<b>$x^$"), Unadjusted())
    content = json.loads(json.dumps(effects.to_dict(), allow_nan=False))
    assert [row["estimate"] for row in content["effects"].values()] == effects.table.estimate.tolist()
    assert str(pickle.loads(pickle.dumps(effects))) == str(effects)
    assert "<b>" not in effects._repr_html_()
    assert (effects.simultaneous().ci_upper >= effects.table.ci_upper).all()
    effects.plot(Figure().subplots()).figure.draw_without_rendering()


@needs_studies
def test_health_insurance_in_india():
    data = pd.read_csv(FOLDER / "india.csv")
    table = spillover_effects(study(data), Unadjusted(), own="Z").table
    np.testing.assert_allclose(table.estimate, [-221.79, 1666.24, 210.72, -11.07, -632.65], atol=0.006)
    np.testing.assert_allclose(table.std_error, [622.7, 729.7, 761.7, 722.0, 715.6], rtol=0.01)
    own = study(data, exposure="Z", exposure_level="individual", strata="id")
    table = complier_effect(own, Unadjusted(), uptake="D").table
    np.testing.assert_allclose(table.estimate, [731.26, 0.45056, 1622.99], rtol=1e-5)
    assert table.std_error["complier"] == pytest.approx(1068.5, rel=0.01)
