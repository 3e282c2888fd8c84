"""`Estimate`, beside plain calculations."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks import cases
from libraries import GLM
from tests.helpers import study_of
from tmle import TMLE, Unadjusted
from tmle._inference import Estimate, hotelling, simultaneous, wald
from tmle._results import findings_of

VALUES = pd.DataFrame(np.random.default_rng(0).normal(3, [1, 2, 0.5], (40, 3)), columns=list("abc"))


def constant(df, contrast):
    return df


def mean_of(table):
    centered, count = (table - table.mean()).to_numpy(), len(table)
    deviations, df = centered / np.sqrt(count * (count - 1)), partial(constant, count - 1)
    return Estimate(list(table), table.mean().to_numpy(), table.index, centered, deviations, df)


def gap(estimate):
    return estimate.transform(lambda values: values[..., :1] - values[..., 1:], ["gap"])


def test_a_transformation_is_the_delta_method():
    found = mean_of(VALUES).transform(lambda v: np.log(v[..., :1] / v[..., 1:2]) * v[..., 2:], ["f"])
    a, b, c = VALUES.mean()
    gradient = np.array([c / a, -c / b, np.log(a / b)])
    assert found.values[0] == pytest.approx(np.log(a / b) * c)
    assert found.errors[0] ** 2 == pytest.approx(gradient @ VALUES.cov() @ gradient / 40, rel=1e-12)


def test_estimates_of_the_same_units_are_paired_by_their_ids():
    joint = mean_of(VALUES[["a"]]).stack([mean_of(VALUES[["b"]][::-1])])
    expected = stats.ttest_rel(VALUES.a, VALUES.b)
    np.testing.assert_allclose(
        wald(gap(joint), 0.95, "two-sided")[0, 2:], [*expected.confidence_interval(), expected.pvalue]
    )
    np.testing.assert_allclose(joint.covariance, VALUES[["a", "b"]].cov() / 40)


def test_estimates_of_separate_units_give_welchs_test():
    joint = pickle.loads(pickle.dumps(mean_of(VALUES[["a"]][:12]).stack([mean_of(VALUES[["b"]][12:])])))
    expected = stats.ttest_ind(VALUES.a[:12], VALUES.b[12:], equal_var=False)
    assert gap(joint).degrees_of_freedom[0] == pytest.approx(expected.df)
    assert wald(gap(joint), 0.95, "two-sided")[0, 4] == pytest.approx(expected.pvalue)
    np.testing.assert_allclose(
        np.sum(joint.influence**2, axis=0) / 40**2,
        [VALUES.a[:12].var(ddof=0) / 12, VALUES.b[12:].var(ddof=0) / 28],
    )


def test_estimates_covary_through_the_units_that_they_share():
    first, second = VALUES.a[:30], VALUES.b[20:]
    joint = mean_of(first.to_frame()).stack([mean_of(second.to_frame())])
    shared = ((first - first.mean()) * (second - second.mean())).sum()
    assert joint.covariance[0, 1] == pytest.approx(shared / np.sqrt(30 * 29 * 20 * 19))
    assert gap(joint).degrees_of_freedom[0] == 19


def test_the_joint_test_is_hotellings():
    centered = VALUES - 3
    t_squared = 40 * centered.mean() @ np.linalg.inv(centered.cov()) @ centered.mean()
    expected = t_squared * 37 / (3 * 39)
    assert hotelling(mean_of(centered), 39) == pytest.approx((expected, 3, 37, stats.f.sf(expected, 3, 37)))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("cross_fit", [False, True])
@pytest.mark.parametrize("variance", ["auto", "influence", "cross_validated", "jackknife", "bootstrap"])
def test_the_table_and_a_contrast_come_from_one_covariance(variance, cross_fit):
    study = cases.factorial(np.random.default_rng(0)).study()
    result = TMLE(outcome_learner=GLM(), variance=variance, cross_fit=cross_fit, n_bootstrap=20).fit(study)
    signs = np.array([1, -1, -1, 1])
    row = result.table.loc["A:B", "difference"]
    assert row.std_error**2 == pytest.approx(signs @ findings_of(result).inference.means.covariance @ signs)
    np.testing.assert_allclose(result.contrast(dict(zip(result.means.index, signs, strict=True))), row)


def test_the_jackknife_has_the_covariance_of_its_replicates(people):
    data = people.assign(pair=people.id // 2, A=people.id % 2)
    means = data.groupby(["pair", "A"]).score.mean().unstack()[[1, 0]]
    result = Unadjusted(variance="jackknife").fit(study_of(data, outcome="score", block="pair"))
    np.testing.assert_allclose(findings_of(result).inference.means.covariance, means.cov() / 15)


def test_121_independent_estimates_get_sidaks_limits():
    """In so many dimensions, one of the scrambled Sobol points is exactly 0."""
    errors = np.eye(121)
    estimate = Estimate(range(121), np.zeros(121), pd.RangeIndex(121), errors, errors, lambda _: np.inf)
    upper = simultaneous(estimate, 0.95, "two-sided")[:, 3]
    np.testing.assert_allclose(upper, stats.norm.ppf((1 + 0.95 ** (1 / 121)) / 2), rtol=0.005)
