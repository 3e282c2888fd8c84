import numpy as np
import pytest
import statsmodels.formula.api as smf
from joblib import parallel_config
from scipy import stats
from sklearn.neighbors import KNeighborsRegressor

from libraries import GLM
from superlearner_h import ClusterLevel, SuperLearner
from tests.helpers import Spy, difference, simulate, study_of, tmle_ia
from tmle import IPTW, TMLE, AdaptiveTMLE, GComputation, Unadjusted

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
    assert result.degrees_of_freedom["difference"] == pytest.approx(equal_variances)


def test_above_40_units_the_seed_hardly_moves_auto_and_it_stays_near_the_jackknife():
    study = study_of(simulate(120, sizes=(3, 8)), outcome="score")
    errors = [difference(tmle_ia(random_state=seed).fit(study)).std_error for seed in range(10)]
    assert max(errors) / min(errors) < 1.05
    assert np.mean(errors) == pytest.approx(
        difference(tmle_ia(variance="jackknife").fit(study)).std_error, rel=0.1
    )


@pytest.fixture(scope="module")
def poor_overlap():
    people = simulate(100, sizes=(3, 8))
    luck = np.random.default_rng(0).normal(size=100)[people.id]
    return study_of(people.assign(A=3 * people.Z + luck > 0), outcome="score")


def test_where_a_few_clusters_carry_the_estimate_each_is_left_out_and_the_seed_is_mentioned(poor_overlap):
    errors = [difference(tmle_ia(random_state=seed).fit(poor_overlap)).std_error for seed in range(4)]
    assert max(errors) / min(errors) < 1.02
    assert "Another seed draws other folds" in " ".join(
        tmle_ia(outcome_learner="glm").fit(poor_overlap).notes
    )


def test_a_study_too_large_for_that_says_how_far_the_seed_can_move_it(poor_overlap, monkeypatch):
    monkeypatch.setattr("tmle._inference.deletion._MOST_ROWS", 1000)
    result = GComputation(outcome_learner=ClusterLevel(KNeighborsRegressor(2))).fit(poor_overlap)
    assert "Another seed could move the standard error by about" in " ".join(result.warnings)


def test_auto_is_hc2_for_a_linear_regression(people):
    means = people.groupby("id")[["A", "W", "Z", "score"]].mean()
    expected = smf.ols("score ~ A + W + Z", means).fit(cov_type="HC2").bse["A"]
    estimator = GComputation(outcome_learner=ClusterLevel(GLM(family="gaussian")))
    assert difference(estimator.fit(study_of(people, outcome="score"))).std_error == pytest.approx(
        expected, rel=0.01
    )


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


def test_a_small_cross_fitted_study_leaves_out_each_unit_and_says_nothing_of_the_seed(people):
    result = tmle_ia(outcome_learner="glm", cross_fit=True).fit(study_of(people))
    assert "seed" not in " ".join(result.notes)
