import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.helpers import study_of, tmle_ia
from tmle import AdaptiveTMLE, Unadjusted, subgroup_effects


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda d: d.assign(A=d.A.mask(d.index == 0, 1 - d.A)), {}, "'A' varies within cluster 0"),
        (lambda d: d.assign(A=1), {}, "two levels, and has 1"),
        (lambda d: d.assign(A=d.id % 3), {}, "has 3 levels: 0, 1, 2. Name the reference arm"),
        (lambda d: d.assign(A=d.A.mask(d.index == 4)), {}, "exposure 'A'.*missing.*row 4"),
        (lambda d: d.assign(A=d.A + 1), {}, "levels 1, 2.*treated="),
        (lambda d: d.assign(A=d.id == 7), {}, r"only one cluster \(7\).*no variance"),
        (lambda d: d.assign(Y=d.kind), {}, "'Y' has 3 levels"),
        (lambda d: d.assign(Y=0), {}, "0 in every row"),
        (lambda d: d.assign(Y=d.score.mask(d.index == 2, np.inf)), {}, "'Y' is infinite.*row 2"),
        (lambda d: d.assign(w=-1), {"weights": "w"}, "'w' is -1"),
        (lambda d: d, {"covariates": ["W", "A"]}, "'A' is given as the exposure and also as a covariate"),
        (lambda d: d, {"covariates": ["knd"]}, "Did you mean 'kind'"),
        (lambda d: d, {"treated": "drug"}, "'drug' is not a level of 'A'"),
        (lambda d: d, {"block": "kind"}, "block 'kind' varies within cluster"),
        (lambda d: d, {"outcome": "score", "outcome_bounds": (0, 10)}, "outside outcome_bounds"),
        (lambda d: d, {"assignment_probability": 50}, "strictly between 0 and 1"),
    ],
)
def test_bad_input_is_named(people, change, arguments, message):
    with pytest.raises(ValueError, match=message):
        study_of(change(people), **arguments)


def test_codings_give_the_same_result(people):
    expected = tmle_ia().fit(study_of(people)).table
    for data, arguments in [
        (people.astype({"A": bool, "Y": bool}), {}),
        (people.assign(A=people.A.map({0: "No", 1: "Yes"}), Y=people.Y.map({0: "no", 1: "yes"})), {}),
        (
            people.assign(A=2 - people.A, Y=people.Y.map({0: "well", 1: "ill"})),
            {"treated": 1, "event": "ill"},
        ),
        (pl.from_pandas(people), {}),
    ]:
        pd.testing.assert_frame_equal(tmle_ia().fit(study_of(data, **arguments)).table, expected)


def test_rows_left_out_are_reported_and_means_are_taken_afterward(people):
    gone = (people.index % 4 == 0) | (people.id == 2)
    expected = tmle_ia().fit(study_of(people[~gone])).table
    for study in (
        study_of(people.assign(Y=people.Y.mask(gone)), missing_outcomes="drop"),
        study_of(people, weights=~gone * 1.0),
    ):
        result = tmle_ia().fit(study)
        pd.testing.assert_frame_equal(result.table, expected)
        assert any(
            f"{gone.sum()} rows left out" in note and "all of 1 cluster" in note for note in result.notes
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"block": "stratum"}, "give them as strata="),
        ({"assignment_probability": 0.1}, "very unlikely"),
    ],
)
def test_a_doubtful_design_draws_a_warning(people, arguments, message):
    with pytest.warns(UserWarning) as raised:  # noqa: PT030
        Unadjusted().fit(study_of(people.assign(stratum=people.id % 3), **arguments))
    assert any(message in str(each.message) for each in raised)


def test_a_study_does_not_follow_later_changes(people):
    study = study_of(people)
    before = Unadjusted().fit(study).table
    people.loc[:, "Y"] = 1 - people.Y
    assert Unadjusted().fit(study).table.equals(before)
    with pytest.raises(AttributeError, match="Make a new Study"):
        study.target = "individual"


def test_a_study_shares_no_memory_with_the_users_data(people):
    values, weights = people.score.to_numpy(copy=True), np.ones(len(people))
    data = pd.DataFrame({"id": people.id, "A": people.A, "Y": values, "kind": people.kind}, copy=False)
    study = study_of(data, covariates=[], weights=weights, target="individual")
    before = subgroup_effects(study, Unadjusted(), by="kind").table
    values += 5 * people.A.to_numpy()
    weights[::2] = 3
    data.loc[:40, "kind"] = "a"
    pd.testing.assert_frame_equal(subgroup_effects(study, Unadjusted(), by="kind").table, before)


@pytest.mark.parametrize("levels", [["a", "b", "c"], [1, 2, 3]])
def test_an_event_among_several_levels_counts_against_the_rest(people, levels):
    data = people.assign(Y=people.kind.map(dict(zip("abc", levels, strict=True))))
    result = Unadjusted().fit(study_of(data, event=levels[1]))
    assert result.table.equals(Unadjusted().fit(study_of(people.assign(Y=people.kind == "b"))).table)
    assert "against all the other levels" in result.notes[0]


def test_remedies_for_an_outcome_of_many_values_do_not_bias_it(people):
    with pytest.raises(ValueError, match=r"3 levels.*against all the others, as in event='c'"):
        study_of(people, outcome="kind")
    with pytest.raises(ValueError, match=r"never a column. For the time to an event, give outcome=Survival"):
        study_of(people, outcome="score", event="Y")


def test_a_blank_cell_leaves_a_cluster_level_covariate_at_its_level(people):
    data = people.assign(
        Z=people.Z.mask(people.index == 0), zone=people.id.mod(3).map("z{}".format).mask(people.index == 1)
    )
    risks = (
        AdaptiveTMLE()
        .fit(study_of(data, covariates=["Z", "zone"], assignment_probability=0.5))
        .candidate_risks
    )
    assert list(risks["outcome"].index) == ["none", "Z", "zone"]
