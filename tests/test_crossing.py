"""Every design with every outcome and estimator. The forms of the probability and the targets take turns."""

from itertools import cycle, product

import pytest

from tests.crossing import (
    DESIGNS,
    ESTIMATORS,
    FURTHER,
    OUTCOMES,
    PROBABILITIES,
    TARGETS,
    further_shortfalls,
    shortfalls,
    trap_shortfalls,
)
from tests.traps import TRAPS

TURNS = cycle(product(PROBABILITIES, TARGETS))
TRAPPED = [
    (name, kind, estimator, target)
    for name, trap in TRAPS.items()
    for kind, (estimator, target) in zip(trap.outcomes, cycle(product(trap.estimators, TARGETS)))
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "cell", [(*each, *next(TURNS)) for each in product(DESIGNS, OUTCOMES, ESTIMATORS)], ids=", ".join
)
@pytest.mark.slow
def test_a_trial_shows_its_effect_however_it_is_written(cell):
    assert shortfalls(*cell) == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "cell", [(*each, *next(TURNS)) for each in product(DESIGNS, FURTHER, ["TMLE"])], ids=", ".join
)
def test_so_do_the_effects_that_follow_it(cell):
    assert further_shortfalls(*cell) == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("cell", TRAPPED, ids=", ".join)
def test_a_trap_neither_biases_the_effect_nor_widens_its_interval(cell):
    assert trap_shortfalls(*cell) == []
