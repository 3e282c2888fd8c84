from functools import partial

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import stats
from sklearn.ensemble import RandomTreesEmbedding
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from libraries import GLM, RandomForest
from superlearner_h import ClusterLevel, SuperLearner
from tests.helpers import ROOT, Spy, difference, simulate, study_of, tmle_ia, trial
from tmle import IPTW, TMLE, AdaptiveTMLE, GComputation, Proportion, Rate, Unadjusted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ONE_GLM = ClusterLevel(GLM())


def arms(people):
    means = people.groupby("id")[["A", "score"]].mean()
    return means.score[means.A == 1], means.score[means.A == 0]


@pytest.mark.parametrize("clusters", [30, 200])
@pytest.mark.parametrize(
    "estimator", [Unadjusted(), TMLE(), TMLE("II", outcome_learner="glm"), IPTW()], ids=repr
)
def test_auto_is_welchs_variance_without_covariates(estimator, clusters):
    people = simulate(clusters).assign(A=lambda data: data.id < 9)
    treated, control = arms(people)
    result = estimator.fit(study_of(people, outcome="score", covariates=[]))
    assert difference(result).std_error == pytest.approx(np.hypot(treated.sem(), control.sem()), rel=1e-7)
    rest = clusters - 9
    equal_variances = (1 / 9 + 1 / rest) ** 2 / (1 / (9**2 * 8) + 1 / (rest**2 * (rest - 1)))
    welch = stats.ttest_ind(treated, control, equal_var=False).df
    assert result.degrees_of_freedom["difference"] == pytest.approx(min(equal_variances, welch))


@pytest.mark.parametrize("outcome", [Rate("Y", "time"), Proportion("Y", "time"), "rate"], ids=str)
def test_equal_arms_with_unequal_variances_get_welchs_test(outcome):
    events = np.array([48, 75, 39, 90, 55, 130, 310, 95, 240, 180])
    rows = pd.DataFrame({"id": range(10), "A": [1] * 5 + [0] * 5, "Y": events, "time": 400})
    result = Unadjusted().fit(trial(rows.eval("rate = Y / time"), outcome=outcome, covariates=[]))
    welch = stats.ttest_ind(events[:5] / 400, events[5:] / 400, equal_var=False)
    np.testing.assert_allclose(difference(result)[2:], [*welch.confidence_interval(), welch.pvalue])


def test_the_variance_is_unbiased_where_large_clusters_vary_as_much_as_small_ones():
    """The variance is a quadratic form, so its expectation is its sum over the unit vectors."""
    rows = pd.DataFrame({"id": range(12), "A": np.arange(12) % 2})
    rows["size"] = np.repeat([10, 30, 60, 150, 400, 1000], 2)
    studies = [
        trial(rows.assign(Y=outcome), outcome="Y", covariates=[], weights="size", target="individual")
        for outcome in np.eye(12)
    ]
    found = pd.DataFrame([difference(Unadjusted().fit(study)) for study in studies])
    assert 1 <= np.sum(found.std_error**2) / np.sum(found.estimate**2) < 1.15


def test_sparse_and_dense_strata_give_the_same(monkeypatch):
    people = simulate(24).assign(A=lambda rows: rows.id % 2, stratum=lambda rows: rows.id // 6)
    study = trial(people, strata="stratum", target="individual")
    dense = tmle_ia().fit(study).table
    monkeypatch.setattr("tmle._inference.jackknife.working_model._MOST_DENSE", 0)
    pd.testing.assert_frame_equal(tmle_ia().fit(study).table, dense, rtol=1e-8)


@pytest.mark.slow
def test_above_40_units_the_seed_hardly_moves_auto_and_it_stays_near_the_jackknife():
    study = study_of(simulate(120, sizes=(3, 8)), outcome="score")
    errors = [difference(tmle_ia(random_state=seed).fit(study)).std_error for seed in range(10)]
    assert max(errors) / min(errors) < 1.05
    assert np.mean(errors) == pytest.approx(
        difference(tmle_ia(variance="jackknife").fit(study)).std_error, rel=0.1
    )


def confounded(clusters, strength, seed=0):
    people = simulate(clusters, seed, sizes=(3, 8))
    luck = np.random.default_rng(seed + 100).logistic(size=clusters)[people.id]
    return study_of(people.assign(A=strength * people.Z + luck > 0), outcome="score")


def linearized(monkeypatch):
    monkeypatch.setattr("tmle._inference.jackknife.deletion._MOST_UNITS", 0)


@pytest.mark.parametrize(
    ("clusters", "size", "method"),
    [(300, 2, "jackknife"), (301, 2, "linearization"), (100, 301, "linearization"), (40, 2000, "jackknife")],
)
def test_size_alone_chooses_the_shortcut(clusters, size, method):
    result = tmle_ia().fit(study_of(simulate(clusters, sizes=(size, size + 1))))
    assert result.variance == f"auto (leverage-corrected {method})"


@pytest.mark.parametrize("confounding", [0.5, 3])
@pytest.mark.parametrize(
    "estimator",
    [
        tmle_ia(),
        tmle_ia(fluctuation="difference"),
        IPTW(propensity_learner=ONE_GLM),
        GComputation(outcome_learner=ONE_GLM),
    ],
    ids=["TMLE", "one fluctuation", "IPTW", "G-computation"],
)
@pytest.mark.slow
def test_the_linearization_is_near_the_jackknife_even_with_poor_overlap(estimator, confounding, monkeypatch):
    studies = [confounded(200, confounding, seed) for seed in range(6)]
    expected = [difference(estimator.fit(each)).std_error for each in studies]
    linearized(monkeypatch)
    found = [difference(estimator.fit(each)).std_error for each in studies]
    assert np.mean(found) == pytest.approx(np.mean(expected), rel=0.03 if confounding < 1 else 0.15)


def with_an_outlier():
    """One control cluster lies far beyond the exposed ones, and alone flattens the propensity score."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": range(320), "W": rng.normal(size=320), "Z": rng.normal(size=320)})
    rows["A"] = (rows.W + rng.logistic(size=320) > 2) * 1
    rows["score"] = rows.W + rng.normal(size=320)
    rows.loc[0, ["W", "A", "score"]] = 7, 0, 3
    return study_of(rows, outcome="score")


@pytest.mark.parametrize(
    "settings", [{}, {"model": "II"}, {"sample_effect": True}, {"cross_fit": True}], ids=str
)
def test_where_the_folds_belie_the_linearization_influential_units_are_left_out(settings, monkeypatch):
    study, estimator = with_an_outlier(), tmle_ia(population="treated", **settings)
    result = estimator.fit(study)
    assert "most influential units" in result.variance
    assert "linearization" not in " ".join(result.warnings)
    monkeypatch.setattr("tmle._inference.jackknife.deletion._MOST_UNITS", 320)
    jackknife = estimator.fit(study)
    assert difference(result).std_error == pytest.approx(difference(jackknife).std_error, rel=0.1)


def test_a_learners_jumps_between_folds_do_not_widen_the_interval(monkeypatch):
    linearized(monkeypatch)
    study = confounded(100, 3)
    matching = GComputation(outcome_learner=ClusterLevel(KNeighborsRegressor(2)))
    result = matching.fit(study)
    assert "most influential units" in result.variance
    whole = difference(matching.set_params(variance="jackknife").fit(study))
    assert difference(result).std_error == pytest.approx(whole.std_error, rel=0.1)


@pytest.mark.parametrize("estimator", [TMLE, GComputation])
@pytest.mark.parametrize(
    "learner",
    [
        RandomForest(),
        make_pipeline(RandomTreesEmbedding(), Ridge()),
        make_pipeline(StandardScaler(), SGDRegressor()),
    ],
    ids=["forest", "random features", "stochastic gradients"],
)
@pytest.mark.slow
def test_a_learners_jumps_are_not_counted_once_for_each_cluster(estimator, learner, monkeypatch):
    estimator = estimator(outcome_learner=ClusterLevel(learner))
    people = simulate(200, sizes=(3, 6)).assign(A=lambda rows: rows.id % 2)
    study = trial(people.assign(score=people.score + 9 * people.A))
    found = difference(estimator.fit(study)).std_error
    linearized(monkeypatch)
    assert found == pytest.approx(difference(estimator.fit(study)).std_error, rel=0.05)


@pytest.mark.parametrize("wrap", [lambda each: each, partial(make_pipeline, StandardScaler())])
@pytest.mark.slow
def test_above_40_units_a_regression_keeps_the_penalty_that_it_chose(wrap):
    study = trial(simulate(50))

    def row(learner):
        return difference(TMLE(outcome_learner=ClusterLevel(wrap(learner))).fit(study))

    searched = row(GridSearchCV(Ridge(), {"alpha": [1, 2, 3]}))
    (fixed,) = (
        each
        for alpha in (1, 2, 3)
        if np.isclose((each := row(Ridge(alpha))).estimate, searched.estimate, rtol=1e-9)
    )
    np.testing.assert_allclose(searched, fixed)


@pytest.mark.parametrize(
    ("clusters", "target", "expected"),
    [
        (12, "cluster", (0.203428515556, 3.71872072133)),
        (12, "individual", (0.22065714213, 3.86307077347)),
        (30, "cluster", (0.147838707242, 20.0758801367)),
        (60, "cluster", (0.0848678436564, 46.5574595598)),
        (60, "individual", (0.0825072060288, 44.5066057114)),
    ],
)
def test_linear_g_computation_builds_on_clubsandwichs_cr2(clusters, target, expected):
    """From clubSandwich 0.5.8, for `lm` on the cluster means; with sizes as weights, `inverse_var = TRUE`."""
    rows = pd.read_csv(ROOT / "tests/reference/observational.csv").eval("score = Y + W * Z")
    rows = rows[rows.id < clusters]
    means = rows.groupby("id").mean()
    sizes = rows.groupby("id").size().to_numpy() if target == "individual" else np.ones(clusters)
    design = means.assign(one=1)[["A", "one", "W", "Z"]].to_numpy() * np.sqrt(sizes)[:, None]
    maker = np.eye(clusters) - design @ np.linalg.pinv(design)
    residuals, kept = maker @ (means.score.to_numpy() * np.sqrt(sizes)), maker.diagonal()
    loadings = np.linalg.pinv(design)[0] / np.sqrt(kept)

    def df(variances):
        spread = np.outer(loadings, loadings) * (maker * variances @ maker)
        return spread.trace() ** 2 / np.sum(spread**2)

    np.testing.assert_allclose([np.linalg.norm(loadings * residuals), df(1)], expected)

    arm = means.A.to_numpy(int)
    by_arm = (np.bincount(arm, residuals**2) / np.bincount(arm, kept))[arm]
    weights = np.maximum(kept, kept**2 * sizes / (maker**2 @ sizes))
    changes = loadings * residuals / np.sqrt(kept)
    error = np.sqrt(weights @ (changes - np.average(changes, weights=weights)) ** 2)
    study = study_of(rows, outcome="score", target=target)
    result = GComputation(outcome_learner=ClusterLevel(GLM(family="gaussian"))).fit(study)
    np.testing.assert_allclose(
        [difference(result).std_error, result.degrees_of_freedom["difference"]],
        [error, min(df(1), df(by_arm))],
    )


def test_a_cluster_with_a_category_of_its_own_counts_for_nothing(people):
    estimator = GComputation(outcome_learner=ClusterLevel(GLM(family="gaussian")))
    alone = estimator.fit(
        study_of(people.assign(own=people.id == 0), outcome="score", covariates=["W", "own"])
    )
    without = estimator.fit(study_of(people[people.id > 0], outcome="score", covariates=["W"]))
    np.testing.assert_allclose(difference(alone), difference(without), rtol=1e-5)


@pytest.mark.parametrize("variance", ["auto", "influence", "jackknife"])
def test_pairs_give_the_paired_t_test(people, variance):
    people = people.assign(pair=people.id // 2, A=people.id % 2)
    expected = stats.ttest_rel(*arms(people))
    row = difference(Unadjusted(variance=variance).fit(study_of(people, outcome="score", block="pair")))
    np.testing.assert_allclose(
        row[["ci_lower", "ci_upper", "p_value"]], [*expected.confidence_interval(), expected.pvalue]
    )


def test_the_jackknife_equals_a_loop_over_matched_sets(people):
    people = people.assign(set=people.groupby("A").id.rank(method="dense") % 9)
    estimator = tmle_ia(variance="influence")
    tables = np.array([estimator.fit(study_of(people[people.set != out])).table.estimate for out in range(9)])
    tables[:, 3:] = np.log(tables[:, 3:])
    found = tmle_ia(variance="jackknife").fit(study_of(people, block="set")).table.std_error
    np.testing.assert_allclose(found, np.sqrt(8 * tables.var(axis=0)), rtol=1e-6)


def test_the_bootstrap_approaches_its_limit(people):
    limit = np.sqrt(sum(arm.var(ddof=0) / len(arm) for arm in arms(people)))
    row = difference(
        Unadjusted(variance="bootstrap", n_bootstrap=2000).fit(study_of(people, outcome="score"))
    )
    assert row.std_error == pytest.approx(limit, rel=0.07)


class Amnesiac(Spy):
    """Fails if it is asked about some, but not all, of the clusters that it was fitted to."""

    def fit(self, X, y, sample_weight=None):
        self.seen_ = set(X[:, 1])
        return super().fit(X, y, sample_weight)

    def predict(self, X):
        assert self.seen_.isdisjoint(X[:, 1]) or self.seen_ <= set(X[:, 1])
        return super().predict(X)


def test_a_cluster_drawn_twice_stays_in_one_fold(people, spied):
    learner = SuperLearner([ClusterLevel(Amnesiac(), ["Z"])], cv=3)
    tmle_ia(outcome_learner=learner, variance="bootstrap", n_bootstrap=5).fit(study_of(people))
    assert sum(len(set(X[:, 1])) < len(X) for X, _, _ in spied) == 5 * 4


@pytest.mark.parametrize("variance", ["auto", "cross_validated", "jackknife", "bootstrap"])
@pytest.mark.parametrize(
    "estimator",
    [
        tmle_ia(),
        TMLE("II", outcome_learner=GLM(), propensity_learner=GLM(), cross_fit=True),
        Unadjusted(),
        IPTW(),
        GComputation(outcome_learner=ONE_GLM),
        AdaptiveTMLE(candidates=[ONE_GLM]),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.slow
def test_every_variance_serves_every_estimator_and_contrast(estimator, variance):
    study = study_of(simulate(48, sizes=(3, 6)), covariates=["W"], assignment_probability=0.5)
    reference = estimator.set_params(variance="influence").fit(study).table
    table = estimator.set_params(variance=variance, n_bootstrap=30).fit(study).table
    np.testing.assert_allclose(table.estimate, reference.estimate)
    assert (table.std_error / reference.std_error).between(2 / 3, 3 / 2).all()


def test_resampling_is_seeded_and_the_same_on_two_workers(people):
    def errors(**settings):
        return tmle_ia(variance="bootstrap", n_bootstrap=8, **settings).fit(study_of(people)).table.std_error

    with parallel_config("threading"):
        assert errors(n_jobs=2).equals(errors(n_jobs=1))
    assert not errors(random_state=1).equals(errors())


def test_confidence_and_one_sided_tests(people):
    def row(**settings):
        return difference(tmle_ia(variance="influence", **settings).fit(study_of(people)))

    narrow = row(confidence=0.8, alternative="greater")
    assert narrow.ci_upper - narrow.estimate == pytest.approx(stats.t.ppf(0.9, 28) * narrow.std_error)
    assert narrow.p_value == pytest.approx(stats.t.sf(narrow.estimate / narrow.std_error, 28))
    assert row(alternative="less").p_value == pytest.approx(1 - narrow.p_value)


def test_studies_too_sparse_for_any_interval_draw_a_warning(people):
    def warnings(data):
        return " ".join(Unadjusted().fit(study_of(data)).warnings)

    assert warnings(people) == warnings(people.assign(A=people.id < 4)) == ""
    assert "only 3.0 clusters" in warnings(people.assign(A=people.id < 3))
    assert "2 rows with one of the two outcomes" in warnings(
        people.assign(Y=people.groupby("A").cumcount() < 2)
    )
