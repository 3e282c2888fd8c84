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
)

TURNS = cycle(product(PROBABILITIES, TARGETS))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "cell", [(*each, *next(TURNS)) for each in product(DESIGNS, OUTCOMES, ESTIMATORS)], ids=", ".join
)
@pytest.mark.slow
def test_a_trial_without_an_effect_shows_none_however_it_is_written(cell):
    assert shortfalls(*cell) == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "cell", [(*each, *next(TURNS)) for each in product(DESIGNS, FURTHER, ["TMLE"])], ids=", ".join
)
def test_nor_do_the_effects_that_follow_it(cell):
    assert further_shortfalls(*cell) == []
