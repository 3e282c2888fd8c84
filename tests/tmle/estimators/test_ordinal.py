"""Ordinal outcomes, against ranks, binary fits and a published trial."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import logit

from benchmarks.studies import FOLDER
from tests.helpers import needs_studies, simulate, study_of, trial
from tmle import TMLE, GComputation, Ordinal, Unadjusted, combine, subgroup_effects

WORDS = ["poor", "fair", "good", "best"]


@pytest.fixture
def graded(people):
    grade = np.digitize(people.score, [9, 10.5, 12])
    return people.assign(grade=grade, word=np.array(WORDS)[grade])


def test_the_win_probability_is_mann_and_whitneys(graded):
    result = Unadjusted().fit(trial(graded, outcome=Ordinal("grade"), target="individual"))
    treated, control = (graded.grade[arm == graded.A] for arm in (1, 0))
    row = result.table.loc["win_probability"]
    shares = pd.crosstab(graded.grade, graded.A, normalize="columns")[[1, 0]]
    assert row.estimate == pytest.approx(
        stats.mannwhitneyu(treated, control)[0] / len(treated) / len(control)
    )
    df = result.degrees_of_freedom["win_probability"]
    error = row.std_error / (row.estimate * (1 - row.estimate))
    assert row.p_value == pytest.approx(2 * stats.t.sf(abs(logit(row.estimate)) / error, df))
    np.testing.assert_allclose(result.distribution, shares)
    odds = logit(shares.cumsum()[:-1])
    assert result.table.estimate["odds_ratio"] == pytest.approx(np.exp((odds[0] - odds[1]).mean()))
    numbered = graded.eval("grade = grade + 1")
    ranks = Unadjusted().fit(trial(numbered, outcome="grade", outcome_bounds=(1, 4), target="individual"))
    np.testing.assert_allclose(result.table[:2], ranks.table[:2])
    np.testing.assert_allclose(result.table.iloc[2, :2], ranks.table.iloc[2, :2])


def test_two_levels_are_a_binary_outcome(people):
    two, binary = (
        TMLE(outcome_learner="glm").fit(trial(people, outcome=each)).table for each in (Ordinal("Y"), "Y")
    )
    np.testing.assert_allclose(
        two.loc[["difference", "odds_ratio"]], binary.loc[["difference", "odds_ratio"]]
    )


def test_every_way_to_write_the_levels_agrees(graded):
    labelled = graded.copy()
    labelled.attrs["value_labels"] = {"word": dict(enumerate(WORDS))}
    forms = [
        (graded, Ordinal("word", WORDS)),
        (graded.assign(word=pd.Categorical(graded.word, WORDS, ordered=True)), Ordinal("word")),
        (graded.assign(word=(graded.grade * 5).astype(str)), Ordinal("word")),
        (graded.assign(word=graded.grade.astype("Int8")), Ordinal("word", ["0", "1", "2", "3"])),
        (labelled, Ordinal("word")),
    ]
    expected = Unadjusted().fit(trial(graded, outcome=Ordinal("grade"))).table
    for data, outcome in forms:
        pd.testing.assert_frame_equal(Unadjusted().fit(trial(data, outcome=outcome)).table, expected)
    backward = Unadjusted().fit(trial(graded, outcome=Ordinal("word", WORDS[::-1]))).table.estimate
    assert backward["win_probability"] == pytest.approx(1 - expected.estimate["win_probability"])


def test_a_level_that_nobody_has_keeps_its_rank(graded):
    result = Unadjusted().fit(trial(graded, outcome=Ordinal("word", ["none", *WORDS])))
    plain = Unadjusted().fit(trial(graded, outcome=Ordinal("word", WORDS)))
    np.testing.assert_allclose(result.means, plain.means + 1)
    np.testing.assert_allclose(result.table[2:], plain.table[2:])
    assert result.distribution.loc["none"].tolist() == [0, 0]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator", [TMLE(outcome_learner="glm", propensity_learner="glm"), GComputation(outcome_learner="glm")]
)
def test_shares_are_never_negative_even_where_the_fits_cross(estimator):
    people = simulate(12)
    data = people.assign(grade=pd.qcut(people.score, 20, labels=False))
    shares = estimator.fit(study_of(data, outcome=Ordinal("grade"))).distribution
    assert shares.to_numpy().min() == 0
    np.testing.assert_allclose(shares.sum(), 1)


def test_an_arm_without_the_top_level_has_no_odds_ratio(graded):
    data = graded.assign(grade=graded.grade.clip(upper=2 + graded.A))
    result = Unadjusted().fit(trial(data, outcome=Ordinal("grade")))
    assert result.table.estimate.isna().tolist() == [False] * 4 + [True]
    assert any("odds ratio is undefined" in note for note in result.notes)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_it_goes_with_arms_subgroups_combining_and_the_report(graded, tmp_path):
    data = graded.assign(
        A=graded.id % 3, grade=graded.grade.mask(graded.index % 9 == 0), young=graded.index % 2
    )
    own = trial(data, outcome=Ordinal("grade"), control=0, assignment_probability="observed")
    result = TMLE(outcome_learner="glm").fit(own)
    result.report(tmp_path / "page.html")
    assert "shares of the levels" in (tmp_path / "page.html").read_text()
    assert "win_probability" in str(result)
    assert list(result.to_dict()["distribution"]["3"]) == ["1", "2", "0"]
    np.testing.assert_allclose(
        combine({"g": result}, "win_probability").table, result.table.xs("win_probability", level=1)
    )
    groups = subgroup_effects(own, Unadjusted(), by="young", contrast="win_probability")
    wins = groups.table.estimate[1]
    assert groups.differences.estimate[1].item() == pytest.approx(wins["1"] - wins["0"])
    groups.plot(Figure().subplots())


@pytest.mark.parametrize(
    ("roles", "words"),
    [
        ({"outcome": Ordinal("word")}, "no order of their own"),
        ({"outcome": Ordinal("word", WORDS[1:])}, "lacks 'poor'"),
        ({"outcome": Ordinal("word", [*WORDS, "good"])}, "repeats one"),
        ({"outcome": Ordinal("score")}, "at most 20"),
        ({"outcome": Ordinal("grade"), "event": 1}, "keeps them all"),
        ({"outcome": "word"}, r"Ordinal\(column, levels\)"),
    ],
)
def test_refusals(graded, roles, words):
    with pytest.raises(ValueError, match=words):
        trial(graded, **roles)


def test_ordered_numbers_as_a_plain_outcome_point_to_it(graded):
    data = graded.assign(grade=pd.Categorical(graded.grade, ordered=True))
    assert any("Ordinal(column)" in note for note in Unadjusted().fit(trial(data, outcome="grade")).notes)


@needs_studies
def test_the_smoking_prevention_trial():
    own = trial(
        pd.read_csv(FOLDER / "tvsfp.csv"),
        cluster="school",
        exposure="cc",
        outcome=Ordinal("thksord"),
        covariates=[],
    )
    table = Unadjusted().fit(own).table[3:]
    np.testing.assert_allclose(table.estimate, [0.59169, 1.80936], atol=6e-6)
    np.testing.assert_allclose(table.std_error, [0.0313, 0.207], rtol=0.03)
