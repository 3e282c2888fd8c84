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
    assert "E-value of the difference, approximately" in " ".join(str(result).split())


def test_totals_have_the_e_value_of_their_people(people):
    data = people.assign(score=people.score.round())
    totals = data.groupby(["id", "A", "score"], as_index=False).size()
    by_row, by_total = (
        Unadjusted().fit(study_of(rows, outcome="score", covariates=[], weights=weights)).e_value
        for rows, weights in [(data, None), (totals, "size")]
    )
    np.testing.assert_allclose(by_total, by_row)
    means = data.groupby(["id", "A"], as_index=False).score.agg(["mean", "size"])
    assert Unadjusted().fit(study_of(means, outcome="mean", covariates=[], weights="size")).e_value is None
    assert Unadjusted().fit(study_of(data.assign(Y=data.Y + 1))).e_value is None


def test_a_trial_ranks_and_a_restricted_mean_have_none(people):
    data = people.assign(T=1 + people.index % 5)
    studies = [
        trial(data),
        study_of(data, outcome=Ordinal("T")),
        study_of(data, outcome=Survival("T", "Y", 3, "mean")),
    ]
    assert [Unadjusted().fit(each).e_value for each in studies] == [None] * 3
