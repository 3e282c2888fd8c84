"""The randomization test trades whole sequences, as they were allocated."""

from itertools import permutations
from math import comb

import numpy as np
import pandas as pd
import pytest

from tmle import Study, randomization_test

pytestmark = pytest.mark.filterwarnings("ignore:The interval is unbounded")


def wedge(steps, periods=6, transition=False, effect=0, seed=0):
    """The outcomes without an effect do not depend on the steps."""
    rng, steps = np.random.default_rng(seed), np.array(steps)
    data = pd.DataFrame(np.ndindex(len(steps), periods), columns=["id", "t"])
    since = data.t - steps[data.id]
    data["A"] = np.select([since < 0, (since == 0) & transition], ["off", "transition"], "on")
    data["Y"] = rng.normal(rng.normal(size=len(steps))[data.id] + data.t, 0.5)
    return data.assign(Y=data.Y + effect * data.A.map({"off": 0, "transition": 0.5, "on": 1}))


def run(data, draws=10_000, **changes):
    roles = {
        "cluster": "id",
        "period": "t",
        "exposure": "A",
        "treated": "on",
        "control": "off",
        "outcome": "Y",
    }
    return randomization_test(Study(data, randomized=True, **roles | changes), draws=draws)


def test_with_a_transition_the_p_values_are_uniform_over_the_allocations():
    tests = [run(wedge(steps, transition=True)) for steps in permutations([1, 2, 3, 4])]
    assert {(test.exact, test.n_allocations) for test in tests} == {(True, 24)}
    np.testing.assert_allclose(sorted(test.p_value for test in tests), np.arange(1, 25) / 24)


def test_a_transitions_own_effect_does_not_move_the_interval():
    steps = np.tile([1, 2, 3, 4], 6)
    none, large = (run(wedge(steps, transition=True, effect=effect), draws=2000) for effect in (0, 20))
    np.testing.assert_allclose(
        [large.ci_lower - 20, large.ci_upper - 20], [none.ci_lower, none.ci_upper], atol=0.15
    )
    assert large.p_value == 1 / 2001


@pytest.mark.slow
def test_strata_with_steps_of_their_own_are_traded_whole():
    allocations = [
        (*first, *second) for first in permutations([1, 2, 3]) for second in permutations([3, 4, 9])
    ]
    tests = [run(wedge(steps).eval("half = id > 2"), strata="half") for steps in allocations]
    assert {(test.exact, test.n_allocations) for test in tests} == {(True, 36)}
    np.testing.assert_allclose(sorted(test.p_value for test in tests), np.arange(1, 37) / 36)


@pytest.mark.parametrize("roles", [{}, {"control": None}, {"treated": "off", "control": "on"}])
def test_a_gap_that_the_other_periods_fill_holds_no_cluster_still(roles):
    data = wedge([1, 1, 2, 2, 4, 4]).query("not (id == 0 and t == 3) and not (id == 4 and t == 1)")
    test = run(data, **roles)
    assert (test.exact, test.n_allocations, test.warnings) == (True, 90, ())


def test_a_cluster_seen_only_in_periods_that_are_left_out_is_still_traded():
    data = wedge([1, 1, 2, 2, 2], periods=3).query("id != 4 or t != 1")
    assert run(data).n_allocations == 5 * comb(4, 2)


def test_a_gap_beside_a_switch_is_traded_and_not_called_exact():
    test = run(wedge([1, 1, 2, 2, 3, 3], transition=True).query("A != 'transition' or id != 2"))
    assert (test.exact, test.n_allocations) == (False, 180)
    assert "hides when 1 cluster switched" in " ".join(test.notes)
    assert "over 180 allocations" in str(test)


def test_a_test_that_holds_clusters_still_says_so():
    data = wedge(range(8), periods=2).assign(A=lambda data: np.where((data.id + data.t) % 2, "on", "off"))
    assert (run(data).exact, run(data).n_allocations) == (True, comb(8, 4))
    with pytest.warns(UserWarning, match="holds 1 cluster still.*not exact"):
        test = run(data[1:])
    assert (test.exact, test.n_allocations) == (False, comb(7, 3))


def test_the_clusters_of_a_third_arm_take_no_part():
    data = wedge([1] * 9, periods=3)
    data["A"] = np.where(data.t > 0, np.array(["on", "off", "other"])[data.id % 3], "off")
    whole, alone = run(data), run(data[data.id % 3 < 2])
    assert (whole.exact, whole.n_allocations, whole.p_value) == (True, comb(6, 3), alone.p_value)


def test_clusters_trade_at_equal_chances_however_those_change_with_time():
    data = wedge([1, 1, 2, 2, 4, 4]).query("id != 0 or t < 3").eval("p = t / 7 + 0.1 + 0.05 * (id % 2)")
    assert run(data, assignment_probability="p").n_allocations == 6 * 6


def test_rows_that_stand_for_several_people_draw_a_warning():
    data = wedge(range(8), periods=2).assign(A=lambda data: np.where(data.t, "on", "off"), n=5)
    with pytest.warns(UserWarning, match="one row for each person"):
        run(data, period=None, exposure_level="individual", strata="id", weights="n")


def test_probabilities_that_all_differ_leave_nothing_to_trade():
    data = wedge([0, 9] * 6, periods=1).eval("p = 0.3 + id / 30")
    with pytest.raises(ValueError, match="no such units differ in their arm"):
        run(data, period=None, assignment_probability="p")
