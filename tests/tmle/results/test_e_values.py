"""E-values of rates and of continuous outcomes, by VanderWeele and Ding's formulas."""

import numpy as np
import pytest

from tests.helpers import study_of, trial
from tmle import Ordinal, Rate, Survival, Unadjusted


def e_value(ratio):
    ratio = max(ratio, 1 / ratio)
    return ratio + np.sqrt(ratio * (ratio - 1))


@pytest.mark.filterwarnings("ignore:The arms' follow-up")
def test_a_rate_ratio_is_taken_as_a_risk_ratio(people):
    result = Unadjusted().fit(study_of(people.assign(T=2 - people.A), outcome=Rate("Y", "T")))
    ratio = result.table.loc["ratio"]
    assert result.e_value.tolist() == pytest.approx([e_value(ratio.estimate), e_value(ratio.ci_lower)])


@pytest.mark.parametrize("unit", [1, -1000])
def test_a_continuous_outcome_goes_by_its_standard_deviation(people, unit):
    data = people.assign(score=people.score + 2 * people.A)
    result = Unadjusted().fit(study_of(data.assign(score=unit * data.score), outcome="score"))
    row = Unadjusted().fit(study_of(data, outcome="score")).table.loc["difference"]
    expected = [e_value(np.exp(0.91 * each / data.score.std())) for each in (row.estimate, row.ci_lower)]
    assert result.e_value.tolist() == pytest.approx(expected)
    assert "E-value of the difference, approximately" in str(result)


def test_a_trial_ranks_and_a_restricted_mean_have_none(people):
    data = people.assign(T=1 + people.index % 5)
    studies = [
        trial(data),
        study_of(data, outcome=Ordinal("T")),
        study_of(data, outcome=Survival("T", "Y", 3, "mean")),
    ]
    assert [Unadjusted().fit(each).e_value for each in studies] == [None] * 3
