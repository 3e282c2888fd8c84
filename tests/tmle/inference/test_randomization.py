from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from libraries import GLM
from superlearner_h import ClusterLevel, SuperLearner
from tests.helpers import Spy, difference, simulate, trial
from tmle import Unadjusted, randomization_test

LINEAR = ClusterLevel(GLM("gaussian"))
PEOPLE = simulate(10, seed=2).assign(A=lambda data: (data.id % 3 == 0) * 1)
MEANS = PEOPLE.groupby("id")[["A", "W", "Z", "score"]].mean()
ALL = np.array([np.isin(range(10), exposed) for exposed in combinations(range(10), 4)])


def plain(data=PEOPLE, **changes):
    return trial(data, **{"covariates": []} | changes)


def welch(values, allocations):
    values = np.asarray(values)
    return np.array(
        [stats.ttest_ind(values[each], values[~each], equal_var=False).statistic for each in allocations]
    )


def p_by_hand(values, allocations=ALL, side=np.abs):
    return np.mean(side(welch(values, allocations)) >= side(welch(values, [MEANS.A.to_numpy() == 1])) - 1e-9)


@pytest.mark.parametrize(
    ("alternative", "side"), [("two-sided", np.abs), ("greater", np.positive), ("less", np.negative)]
)
def test_it_is_the_permutation_test_of_welchs_statistic(alternative, side):
    found = randomization_test(plain(), alternative=alternative)
    assert (found.exact, found.n_allocations) == (True, 210)
    assert found.p_value == pytest.approx(p_by_hand(MEANS.score, side=side))
    assert found.estimate == pytest.approx(difference(Unadjusted().fit(plain())).estimate)


@pytest.mark.parametrize("covariates", [[], ["W", "Z"]])
@pytest.mark.slow
def test_the_limits_are_where_the_test_of_a_constant_effect_starts_to_reject(covariates):
    """With covariates, the residuals are those of least squares without each cluster."""
    design = np.column_stack([np.ones(10), MEANS[covariates]])
    hat = design @ np.linalg.pinv(design)

    def p_value(effect):
        return p_by_hand((np.eye(10) - hat) @ (MEANS.score - effect * MEANS.A) / (1 - hat.diagonal()))

    found = randomization_test(plain(covariates=covariates), learner=LINEAR, confidence=0.9)
    assert found.p_value == pytest.approx(p_value(0))
    for limit, outward in ((found.ci_lower, -1e-4), (found.ci_upper, 1e-4)):
        assert p_value(limit + outward) <= 0.1 < p_value(limit - outward)


@pytest.mark.slow
def test_its_p_values_are_uniform_over_the_allocations_whatever_the_learner():
    people, allocations = PEOPLE[PEOPLE.id < 6], list(combinations(range(6), 2))
    with pytest.warns(UserWarning, match="unbounded"):
        found = [
            randomization_test(trial(people.assign(A=people.id.isin(each)), covariates=["W", "kind"])).p_value
            for each in allocations
        ]
    np.testing.assert_allclose(sorted(found), np.arange(1, 16) / 15)


def test_the_learner_never_sees_the_arms(spied):
    randomization_test(plain(covariates=["W"]), learner=Spy())
    assert {X.shape[1] for X, _, _ in spied} == {1}


def test_pairs_are_flipped_and_unequal_sets_shuffled_within():
    people = PEOPLE.assign(pair=PEOPLE.id // 2, A=PEOPLE.id % 2)
    gaps, signs = np.diff(MEANS.score)[::2], np.array(list(product([1, -1], repeat=5)))
    found = randomization_test(plain(people, block="pair"), confidence=0.9)
    assert found.p_value == pytest.approx(np.mean(np.abs(signs @ gaps) >= abs(gaps.sum()) - 1e-9))
    people = PEOPLE.assign(set=(PEOPLE.id > 2) * 1 + (PEOPLE.id > 4))
    found, raised = (
        randomization_test(plain(people.assign(score=people.score + step * people.set), block="set"))
        for step in (0, 50)
    )
    assert found.n_allocations == 3 * 2 * 10
    assert found.estimate == pytest.approx(difference(Unadjusted().fit(plain(people, block="set"))).estimate)
    assert (raised.p_value, raised.ci_upper) == pytest.approx((found.p_value, found.ci_upper))


@pytest.mark.parametrize("block", [None, "set"])
def test_random_draws_are_seeded_and_approach_the_exact_answer(block):
    people = simulate(18, seed=1).assign(A=lambda data: data.id % 2, set=lambda data: (data.id > 7) * 1)
    exact, drawn, again = (
        randomization_test(plain(people, block=block), draws=n) for n in (50_000, 5000, 5000)
    )
    assert (exact.exact, drawn.exact, drawn) == (True, False, again)
    assert drawn.p_value == pytest.approx(exact.p_value, abs=3 * np.sqrt(0.25 / 5000))
    assert drawn.p_value * 5001 == pytest.approx(round(drawn.p_value * 5001))


def test_too_few_allocations_give_an_unbounded_interval_and_say_why():
    people = PEOPLE[PEOPLE.id < 6].assign(A=lambda data: data.id % 2)
    with pytest.warns(UserWarning, match=r"too few for a 95% level.*about 0.1\."):
        found = randomization_test(plain(people))
    assert (found.ci_lower, found.ci_upper, found.to_dict()["ci_upper"]) == (-np.inf, np.inf, None)
    assert np.isfinite(randomization_test(plain(people), confidence=0.9).ci_upper)


def test_constrained_allocations_are_matched_by_cluster_id():
    own = MEANS.A.to_numpy() == 1
    allowed = np.vstack([own, ALL[(own != ALL).any(axis=1)][::3]])
    words = PEOPLE.assign(id=PEOPLE.id.map("site {}".format), A=PEOPLE.A.map({0: "no", 1: "yes"}))
    named = pd.DataFrame(np.where(allowed, "yes", "no"), columns=[f"site {id}" for id in range(10)]).iloc[
        :, ::-1
    ]
    as_text = PEOPLE.assign(id=(PEOPLE.id + 5).astype(str))
    for people, allocations in ((PEOPLE, allowed), (words, named), (as_text, allowed * 1)):
        found = randomization_test(plain(people), allocations=allocations)
        assert (found.p_value, found.exact, found.warnings) == (
            pytest.approx(p_by_hand(MEANS.score, allowed)),
            True,
            (),
        )
    assert not randomization_test(plain(), allocations=allowed, draws=50).exact
    with pytest.warns(UserWarning, match="not their order in the data"):
        randomization_test(plain(PEOPLE[::-1]), allocations=allowed)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"allocations": ALL[:3]}, "own allocation is not among"),
        ({"allocations": ALL.T}, "210 columns for 10 clusters"),
        ({"allocations": ALL + 1}, "hold .*Write '1' and '0'"),
        ({"allocations": pd.DataFrame(ALL[:, 1:])}, "no column for cluster 9"),
        ({"learner": SuperLearner("glm", cv=PEOPLE.id % 2)}, "folds that ignore the arms"),
        ({"draws": 0}, "draws must be"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        randomization_test(trial(PEOPLE), **settings)


def test_weights_count_and_a_cluster_without_outcomes_stays_in_the_allocation():
    people = PEOPLE.assign(score=PEOPLE.score.mask((PEOPLE.id == 4) | (PEOPLE.index % 5 == 0)))
    found = randomization_test(plain(people))
    means = people.groupby("id")[["A", "score"]].mean().groupby("A").score.mean()
    assert (found.n_allocations, found.estimate) == (210, pytest.approx(means[1] - means[0]))
    assert "does not change who has one" in " ".join(found.notes)
    by_row = plain(target="individual")
    assert randomization_test(by_row).estimate == pytest.approx(difference(Unadjusted().fit(by_row)).estimate)


def test_a_predictive_covariate_narrows_the_interval():
    people = simulate(16, seed=3).assign(A=lambda data: data.id % 2)
    without, adjusted = (
        randomization_test(trial(people, covariates=each), learner="glm") for each in ([], ["W", "Z"])
    )
    assert adjusted.ci_upper - adjusted.ci_lower < 0.7 * (without.ci_upper - without.ci_lower)


def test_a_small_trials_warning_points_to_it():
    with pytest.warns(UserWarning, match="randomization_test"):
        Unadjusted().fit(plain(PEOPLE[PEOPLE.id < 7]))
