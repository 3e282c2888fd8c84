"""`Trial` against R's packages, the noncentral t, and its own simulated trials."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats
from sklearn.neighbors import KNeighborsRegressor

from tmle import TMLE, Proportion, Rate, Trial, Unadjusted, WithinCluster
from tmle._command import main
from tmle._design import design_of
from tmle._planning import formulas

MEAN, RISK, RATE = {"sd": 2, "icc": 0.1}, {"risk": 0.2, "icc": 0.05}, {"rate": 0.3, "k": 0.3}


def rows_of(trial, effect=0, seed=0):
    return design_of(trial.simulate(effect, seed)).rows.frame


def size_of_welch_s_test(*counts):
    """It is a little under 5%. Given one arm's share of the sum of squares, the statistic is a scaled t."""
    counts = np.array(counts)
    df = counts - 1

    def rejections(share):
        squares = np.array([share, 1 - share]) / (counts * df)
        least = min(parts.sum() ** 2 / np.sum(parts**2 / df) for parts in (squares, 1 / counts))
        limit = stats.t.ppf(0.975, least) * np.sqrt(squares.sum() * df.sum() / np.sum(1 / counts))
        return 2 * stats.t.sf(limit, df.sum()) * stats.beta.pdf(share, *df / 2)

    return integrate.quad(rejections, 0, 1)[0]


@pytest.mark.slow
def test_covariates_cost_degrees_of_freedom_also_where_the_arms_variances_differ():
    """Against the analysis's own, at an effect that leaves one arm a third of the other's variance."""
    trial = Trial(10, 400, rate=0.05, k=0.25, explained=(0.5, 0))
    found = [TMLE(outcome_learner="glm").fit(trial.simulate(-0.03, seed)) for seed in range(300)]
    test = formulas.test_of(trial, -0.03)
    planned = np.minimum(test.df, test.arms.splits()[1]) @ formulas._WEIGHTS
    assert planned == pytest.approx(
        np.mean([result.degrees_of_freedom["difference"] for result in found]), abs=0.3
    )


def test_it_agrees_with_clusterpower():
    """The sizes are its documented examples. It ignores the wrong tail, skewness, and Welch's correction."""
    trial = Trial(20, 20, sd=1, icc=0.1)
    pooled = replace(formulas.test_of(trial, 0.5), arms=None)
    assert pooled.power(0.5, 0.05) == pytest.approx(0.79291075, abs=2e-6)
    assert Trial(40, 50, risk=0.3, icc=0.05).power(0.1) == pytest.approx(0.69617563, abs=0.005)
    assert Trial(74, 424, rate=0.0148, k=0.29).power(-0.0044) == pytest.approx(0.8081782, abs=0.01)
    assert Trial(10, 10, sd=5**0.5, icc=0.1).clusters_for(1) == 2 * 16
    assert Trial(10, 10, risk=0.1, icc=0.1).clusters_for(0.1) == 2 * 39  # 38 by the pooled t test
    assert Trial(10, 10, rate=0.1, k=0.1).clusters_for(0.1) == 2 * 25


@pytest.mark.parametrize(("treated", "control", "effect"), [(3, 3, 1.2), (3, 7, 1), (10, 10, 0.5), (3, 7, 0)])
def test_a_parallel_trial_has_the_power_of_welch_s_test(treated, control, effect):
    """Its degrees of freedom are at most those of equal variances, as in the analysis."""
    rng, counts = np.random.default_rng(0), np.array([treated, control])
    parts = (0.1 + 0.9 / 20) / counts
    estimates = rng.normal(effect, np.sqrt(parts.sum()), 200_000)
    squares = parts * rng.chisquare(counts - 1, (200_000, 2)) / (counts - 1)
    welch, equal = (own.sum(axis=-1) ** 2 / (own**2 @ (1 / (counts - 1))) for own in (squares, parts))
    p_values = 2 * stats.t.sf(np.abs(estimates) / np.sqrt(squares.sum(axis=1)), np.minimum(welch, equal))
    trial = Trial(treated + control, 20, sd=1, icc=0.1, share=treated / (treated + control))
    assert trial.power(effect) == pytest.approx(np.mean(p_values < 0.05), abs=0.003)


def test_a_wedge_has_hussey_and_hughes_variance():
    """Their closed form, and the power of swCRTdesign, which takes the variance as known."""
    trial, exposed = (
        Trial(200, 20, sd=1, icc=0.05, steps=4, analysis="constant"),
        np.repeat(np.triu(np.ones((4, 5)), 1), 50, axis=0),
    )
    (clusters, periods), noise, level = exposed.shape, 0.95 / 20, 0.05
    U, W, V = exposed.sum(), np.sum(exposed.sum(axis=0) ** 2), np.sum(exposed.sum(axis=1) ** 2)
    variance = clusters * noise * (noise + periods * level)
    variance /= (clusters * U - W) * noise + (
        U**2 + clusters * periods * U - periods * W - clusters * V
    ) * level
    assert trial.design_effect == pytest.approx(variance * clusters * periods * 20 / 4)
    assert trial.power(0.07) == pytest.approx(0.8329, abs=0.007)


def test_a_wedge_is_planned_for_the_average_over_the_times():
    """The variance is that of dense least squares, and the degrees of freedom are the estimator's own."""
    trial = Trial(12, 20, sd=1, icc=0.2, steps=4, autocorrelation=0.8)
    periods = np.arange(5)
    covariance = 0.2 * 0.8 ** np.abs(periods - periods[:, None]) + 0.8 / 20 * np.eye(5)
    information = 0
    for last_control in range(4):
        columns = np.column_stack([(periods - last_control)[:, None] == np.arange(1, 5), np.eye(5)])
        information += 3 * columns.T @ np.linalg.solve(covariance, columns)
    variance = np.linalg.inv(information)[:4, :4].mean()
    assert trial.design_effect == pytest.approx(variance * 12 * 5 * 20 / 4)
    assert "each time since the switch" in " ".join(trial.summary(0.5).split())

    independent = Trial(12, 20, sd=1, icc=0, steps=4)
    found = [WithinCluster().fit(independent.simulate(0, seed)) for seed in range(5)]
    df = np.median([result.degrees_of_freedom["difference"] for result in found])
    assert formulas.test_of(independent, 0).df == pytest.approx(df, rel=0.1)


def test_pairs_have_the_paired_t_test():
    variance = 2 * (0.4 * 0.5 + 3.6 / 20) / 8
    expected = stats.nct.sf(stats.t.ppf(0.995, 7), 7, 1 / np.sqrt(variance))
    assert Trial(16, 20, **MEAN, matching=0.5, alpha=0.01).power(1) == pytest.approx(expected, abs=1e-5)
    assert Trial(16, 20, **MEAN).design_effect == pytest.approx(1 + 19 * 0.1)


@pytest.mark.parametrize("outcome", [MEAN, RISK, RATE])
@pytest.mark.parametrize(
    ("design", "step"),
    [
        ({}, 2),
        ({"share": 1 / 3, "size_cv": 0.6, "loss": 0.2}, 3),
        ({"steps": 4}, 4),
        ({"matching": 0.3, "explained": (0.4, 0)}, 2),
    ],
)
def test_the_questions_are_inverses(outcome, design, step):
    trial = Trial(24, 30, **outcome, **design)
    if trial.steps:
        assert trial.power(0) == pytest.approx(0.05, abs=0.01)  # the jackknife is cautious
    elif trial.matching:
        assert trial.power(0) == pytest.approx(0.05, abs=1e-6)
    elif trial.share == 0.5:
        assert trial.power(0) == pytest.approx(size_of_welch_s_test(12, 12), abs=1e-6)
    else:  # the lesser of two degrees of freedom has kinks, which the formula's quadrature smooths
        assert trial.power(0) == pytest.approx(size_of_welch_s_test(8, 16), abs=2e-5)
    for direction in ("increase", "decrease"):
        effect = trial.detectable(0.85, direction=direction)
        assert trial.power(effect) == pytest.approx(0.85)
    count, size = trial.clusters_for(effect, 0.9), trial.size_for(effect, 0.7)
    assert (
        replace(trial, clusters=count - step).power(effect)
        < 0.9
        <= replace(trial, clusters=count).power(effect)
    )
    assert (
        replace(trial, size=size - (0.1 if trial.rate else 1)).power(effect)
        < 0.7
        <= replace(trial, size=size).power(effect)
    )
    assert all(word in repr(trial) for word in ("Design effect", "Assumed", "For a protocol"))
    assert len(trial.plot_power(effect, Figure().subplots()).lines) == 4


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (
            lambda: Trial(6, 20, sd=1, icc=0.1).size_for(0.6),
            "With 6 clusters no size reaches 80%; the most is 34%",
        ),
        (lambda: Trial(4, 5, risk=0.1, icc=0.3).detectable(direction="decrease"), "no decrease of the risk"),
        (lambda: Trial(20, 20, **RISK).power(-0.5), "for a ratio r"),
        (lambda: Trial(20, 20, **MEAN).clusters_for(0), "no effect"),
        (lambda: Trial(20, 20, icc=0.1), "exactly one"),
        (lambda: Trial(20, 20, rate=1, icc=0.1), "with k"),
        (lambda: Trial(20, 20, **MEAN, explained=0.5), "two shares"),
        (lambda: Trial(20, 20, **MEAN, autocorrelation=0.5), "steps"),
        (lambda: Trial(20, 20, **MEAN, analysis="constant"), "steps"),
        (lambda: Trial(20, 20, **MEAN, steps=4, analysis="by_time"), "analysis"),
        (lambda: Trial(21, 20, **MEAN, matching=0.5), "even"),
        (lambda: Trial(20, 20, sd=1, icc=5), "below 1"),
    ],
)
def test_an_impossible_request_gets_its_reason(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()


@pytest.mark.parametrize("outcome", [MEAN, RISK, RATE])
def test_a_large_simulated_trial_has_what_was_planned(outcome):
    rows = rows_of(trial := Trial(3000, 40, **outcome, size_cv=0.5))
    column = Rate("outcome", "time") if trial.rate else "outcome"
    found = Trial.from_data(rows, cluster="cluster", outcome=column, clusters=20)
    for name, value in (outcome | {"size": 40, "size_cv": 0.5}).items():
        assert getattr(found, name) == pytest.approx(value, rel=0.1)
    row = Unadjusted().fit(trial.simulate(0.1)).table.loc["difference"]
    assert row.estimate == pytest.approx(0.1, abs=3.5 * row.std_error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trial", "estimator"),
    [
        (Trial(10, 100, rate=0.1, k=0.5), Unadjusted()),
        (Trial(12, 30, **RISK, matching=0.5, size_cv=0.6), Unadjusted()),
        (Trial(12, 5, **MEAN, steps=3, autocorrelation=0.7), WithinCluster()),
        (Trial(12, 5, **MEAN, steps=3, analysis="constant"), WithinCluster("constant")),
    ],
)
def test_the_promised_power_is_the_simulated_one(trial, estimator):
    found = trial.simulate_power(trial.detectable(), estimator, 300)
    assert found.power == pytest.approx(0.8, abs=3 * found.std_error)
    assert trial.sd is None or found.coverage == pytest.approx(0.95, abs=0.04)  # promised for normal outcomes


def test_the_default_fits_no_curves_to_the_covariate_of_ten_clusters():
    """They cost five pairs nine points of the promised power, which takes a benchmark to measure."""
    study = Trial(10, 20, **MEAN, matching=0.4, explained=(0.5, 0)).simulate(1)
    assert list(TMLE().fit(study).outcome_ensemble.weights_.index) == ["mean", "ranks_cluster", "glm_pooled"]


@pytest.mark.slow
@pytest.mark.parametrize("outcome", [MEAN, RISK])
def test_a_pilot_finds_what_covariates_explain_and_no_more(outcome):
    rows = rows_of(Trial(300, 60, **outcome, explained=(0.6, 0.3)))
    roles = {"cluster": "cluster", "outcome": "outcome", "clusters": 100, "learner": "glm"}
    trial = Trial.from_data(rows, covariates=["cluster_covariate", "covariate"], **roles)
    np.testing.assert_allclose(trial.explained, (0.6, 0.3), atol=0.12)
    assert trial.pilot.gain_interval[0] < trial.pilot.gain < trial.pilot.gain_interval[1]
    effect = trial.detectable()
    assert trial.unfavorable().clusters_for(effect) > trial.clusters_for(effect - 1e-9)
    noise = np.random.default_rng(0).normal(size=(300, 5))[rows.cluster]
    assert Trial.from_data(rows.join(pd.DataFrame(noise)), covariates=range(5), **roles).explained == (0, 0)


@pytest.mark.slow
def test_a_pilot_cluster_that_is_drawn_twice_does_not_predict_itself():
    rows = rows_of(Trial(8, 10, sd=1, icc=0.5)).eval("Z = cluster * 1.5")
    trial = Trial.from_data(
        rows, cluster="cluster", outcome="outcome", covariates=["Z"], clusters=200, learner="glm"
    )
    study = trial.simulate(0)
    assert design_of(study).rows.frame.Z.nunique() == 8
    errors = [
        each.fit(study).table.std_error["difference"]
        for each in (TMLE(outcome_learner=KNeighborsRegressor(30)), Unadjusted())
    ]
    assert errors[0] > 0.9 * errors[1]


def test_the_icc_is_the_analysis_of_variance_and_its_interval_covers():
    planned, covered = Trial(25, 20, **RISK, size_cv=0.4), []
    for seed in range(60):
        trial = Trial.from_data(
            rows := rows_of(planned, seed=seed), cluster="cluster", outcome="outcome", clusters=20
        )
        covered.append(trial.pilot.icc_interval[0] <= 0.05 <= trial.pilot.icc_interval[1])
    assert np.mean(covered) > 0.85
    groups = [each.to_numpy() for _, each in rows.groupby("cluster").outcome]
    ratio, sizes = stats.f_oneway(*groups).statistic, np.array(list(map(len, groups)))
    assert trial.icc == pytest.approx(
        (ratio - 1) / (ratio - 1 + (sizes.sum() - sizes @ sizes / sizes.sum()) / 24)
    )
    totals = rows.groupby("cluster", as_index=False).outcome.agg(["sum", "size"])
    for data, outcome in (
        (totals, Proportion("sum", "size")),
        (rows.assign(y=np.where(rows.outcome, "Yes", "No")), "y"),
    ):
        same = Trial.from_data(data, cluster="cluster", outcome=outcome, clusters=20)
        assert (same.icc, same.risk, same.size) == pytest.approx((trial.icc, trial.risk, trial.size))


def test_the_command_answers_the_open_question(capsys, tmp_path, monkeypatch):
    assert (
        main(
            [
                "power",
                "--size",
                "50",
                "--risk",
                "0.2",
                "--icc",
                "0.05",
                "--effect",
                "-0.08",
                "--simulate",
                "5",
                "--estimator",
                "unadjusted",
                "--json",
            ]
        )
        == 0
    )
    found, trial = json.loads(capsys.readouterr().out), Trial(20, 50, **RISK)
    assert found["clusters"] == trial.clusters_for(-0.08)
    assert found["simulated"]["repetitions"] == 5
    wedge = "--clusters 12 --size 9 --sd 1 --icc 0.1 --effect 0.5 --steps 3 --analysis constant --json"
    capsys.readouterr()
    assert main(["power", *wedge.split(), "--simulate", "10"]) == 0
    found, constant = (
        json.loads(capsys.readouterr().out),
        Trial(12, 9, sd=1, icc=0.1, steps=3, analysis="constant"),
    )
    assert found["power"] == constant.power(0.5)
    assert found["simulated"]["power"] == constant.simulate_power(0.5, WithinCluster("constant"), 10).power
    assert main(["power", "--clusters", "6", "--sd", "1", "--icc", "0.1", "--effect", "0.6"]) == 2
    monkeypatch.chdir(tmp_path)
    rows_of(trial).to_csv("power", index=False)
    assert (
        main(
            [
                "power",
                "--cluster",
                "cluster",
                "--exposure",
                "arm",
                "--outcome",
                "outcome",
                "--estimator",
                "unadjusted",
            ]
        )
        == 0
    )


@pytest.mark.slow
def test_a_pilots_gain_is_not_carried_to_a_smaller_trial():
    rng = np.random.default_rng(0)
    rows = (
        pd.DataFrame(rng.normal(size=(80, 8))).add_prefix("Z").reset_index().iloc[np.repeat(range(80), 100)]
    )
    rows["W"] = rng.normal(rng.normal(0, 0.3, 80)[rows["index"]])
    many = rows.assign(Y=rng.normal(rows.filter(like="Z").sum(axis=1) / 4))
    roles = {"cluster": "index", "outcome": "Y", "learner": "glm"}
    trial, small = (
        Trial.from_data(many, covariates=list(rows.filter(like="Z")), clusters=count, **roles)
        for count in (60, 14)
    )
    effect = small.detectable()
    assert trial.clusters_for(effect) >= 12
    context = rows.assign(Y=rng.normal(2 * rows.groupby("index").W.transform("mean")))
    large, thin = (
        Trial.from_data(context, covariates=["W"], clusters=60, size=size, **roles) for size in (100, 10)
    )
    assert thin.explained[0] < 0.7 < 0.9 < large.explained[0]  # ten people show 47% of the mean's variance
    paired = Trial.from_data(context, covariates=["W"], clusters=60, size=100, matching=0.5, **roles)
    assert 0.5 * (1 - paired.explained[0]) == pytest.approx(1 - large.explained[0])


def test_people_whose_counts_are_overdispersed_do_not_raise_k():
    rng, clusters = np.random.default_rng(0), np.repeat(range(300), 100)
    counts = rng.poisson(rng.gamma(25, 1 / 25, 300)[clusters] * rng.gamma(0.25, 4, len(clusters)))
    rows = pd.DataFrame({"id": clusters, "Y": counts, "T": 1})
    trial = Trial.from_data(rows, cluster="id", outcome=Rate("Y", "T"), clusters=2000, size=20)
    assert trial.k == pytest.approx(0.2, rel=0.2)
    assert rows_of(trial).eval("outcome / time").var() == pytest.approx(0.2**2 + 5 / 20, rel=0.15)
    assert trial.design_effect == pytest.approx(1 + 0.2**2 * 20 / 5, rel=0.05)


def test_the_variance_keeps_what_covariates_add_to_a_rate_s_effect():
    """Against the efficient influence curve, with the true regressions."""
    rng = np.random.default_rng(0)
    covariate, rest = rng.normal(size=(2, 400_000))
    arm = rng.integers(2, size=len(rest))
    expected = np.outer([0.05, 0.01], 1 + 0.2 * np.sqrt(0.9) * covariate).clip(1e-9)
    own = expected[arm, np.arange(len(arm))]
    rates = (own + np.where(arm, 0.01, 0.05) * 0.2 * np.sqrt(0.1) * rest).clip(0)
    curve = (4 * arm - 2) * (rng.poisson(4000 * rates) / 4000 - own) + expected[1] - expected[0]
    trial = Trial(2000, 4000, rate=0.05, k=0.2, explained=(0.9, 0))
    assert formulas.test_of(trial, -0.04).variance == pytest.approx(curve.var() / 2000, rel=0.02)
