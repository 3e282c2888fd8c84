"""What the user's weights do under the cluster target, beside plain weighted means."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import difference
from tmle import TMLE, Study, Unadjusted, spillover_effects


@pytest.fixture
def survey():
    """Clusters of unequal size. The effect is in those of weight 9 alone."""
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(80), rng.integers(4, 30, 80))
    data = pd.DataFrame({"id": ids, "A": ids % 2, "w": np.where(ids % 4 < 2, 9, 1)})
    data["own"] = rng.uniform(0.5, 1.5, len(ids))
    data["Z"] = data.groupby("id").cumcount() % 2
    return data.assign(Y=rng.normal(data.A * (data.w == 9)))


def study(data, weights, **roles):
    return Study(data, cluster="id", exposure="A", outcome="Y", weights=weights, randomized=True, **roles)


def by_hand(data, weights, between):
    sums = data.assign(Y=data.Y * weights, weight=weights).groupby(["A", "id"])[["Y", "weight"]].mean()
    means = sums.Y / sums.weight
    treated, control = (np.average(means[a], weights=sums.weight[a] if between else None) for a in (1, 0))
    return treated - control


@pytest.mark.parametrize("estimator", [Unadjusted(), TMLE(outcome_learner="glm"), TMLE("II")])
@pytest.mark.parametrize("weights", ["w", "w * own"], ids=["of clusters", "of two stages"])
def test_sampling_weights_weight_the_clusters(survey, estimator, weights):
    weights = survey.eval(weights)
    found = difference(estimator.fit(study(survey, weights))).estimate
    assert found == pytest.approx(by_hand(survey, weights, between=True))


def test_the_error_is_that_of_the_clusters_weighted_means(survey):
    means = survey.groupby("id", as_index=False).mean()
    rows = Unadjusted().fit(study(survey, "w"))
    np.testing.assert_allclose(rows.table, Unadjusted().fit(study(means, "w", target="individual")).table)


@pytest.mark.parametrize("weights", ["own", "w * (1 + Z)", "1 / n"], ids=["of people", "counts", "alpha"])
def test_other_weights_count_within_clusters(survey, weights):
    weights = survey.assign(n=survey.groupby("id").id.transform("size")).eval(weights)
    found = difference(Unadjusted().fit(study(survey, weights))).estimate
    assert found == pytest.approx(by_hand(survey, weights, between=False))


def test_the_parts_of_a_two_stage_trial_keep_the_clusters_weights(survey):
    found = spillover_effects(study(survey, "w"), Unadjusted(), own="Z").table.estimate["indirect"]
    others = survey[survey.Z == 0]
    assert found == pytest.approx(by_hand(others, others.w, between=True))


@pytest.mark.parametrize("unit", [1, 17])
def test_shares_of_a_cluster_stay_shares_when_rows_are_left_out(survey, unit):
    survey = survey.assign(share=unit / survey.groupby("id").id.transform("size")).iloc[
        np.arange(len(survey)) % 20 > 0
    ]
    found = difference(Unadjusted().fit(study(survey, "share"))).estimate
    assert found == pytest.approx(by_hand(survey, survey.share, between=False))


def test_weights_with_implied_decimals_are_no_frequencies(survey):
    weights = np.round(1e6 * survey.w * survey.own)
    found = difference(Unadjusted().fit(study(survey, weights))).estimate
    assert found == pytest.approx(by_hand(survey, weights, between=True))
