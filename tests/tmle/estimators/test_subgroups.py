import numpy as np
import pytest
from scipy import stats

from tests.helpers import difference, simulate, study_of, trial
from tmle import Unadjusted, subgroup_effects


def test_subgroups_of_clusters_are_independent_studies():
    data = simulate(100).assign(high=lambda data: data.Z > 0)
    estimator = Unadjusted(variance="influence")
    effects = subgroup_effects(trial(data), estimator, by="high")
    low, high = (difference(estimator.fit(trial(part))) for _, part in data.groupby("high"))
    error = np.hypot(low.std_error, high.std_error)
    np.testing.assert_allclose(effects.table, [low, high])
    np.testing.assert_allclose(effects.differences.iloc[0, :2], [high.estimate - low.estimate, error])
    assert effects.p_value == pytest.approx(2 * stats.norm.sf(abs(high.estimate - low.estimate) / error))


def test_subgroups_of_people_share_their_clusters(people):
    people = people.assign(odd=people.index % 2)
    means = people.groupby(["id", "A", "odd"]).score.mean().unstack()
    gaps = (means[1] - means[0]).rename("score").reset_index()
    expected = difference(Unadjusted(variance="influence").fit(trial(gaps, covariates=[])))
    effects = subgroup_effects(trial(people), Unadjusted(variance="influence"), by="odd")
    np.testing.assert_allclose(effects.differences.iloc[0], expected)
    assert "1 minus 0" in str(effects)


@pytest.mark.parametrize(
    ("by", "message"), [("W", "2 to 20"), ("A", "before the exposure"), ("knd", "'kind'")]
)
def test_bad_subgroups_are_named(people, by, message):
    with pytest.raises(ValueError, match=message):
        subgroup_effects(trial(people), Unadjusted(), by=by)


def test_subgroups_compare_though_only_one_has_a_ratio():
    data = simulate().assign(high=lambda rows: rows.id % 2)
    data["score"] -= data.score.mean() * (1 - data.high)
    found = subgroup_effects(study_of(data, outcome="score"), Unadjusted(), by="high")
    assert ["ratio" in each.table.index for each in found.results.values()] == [False, True]
