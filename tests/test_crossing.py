"""Every design with every outcome and estimator. The forms of the probability and the targets take turns."""

from itertools import cycle, product

import pytest

from tests.crossing import DESIGNS, ESTIMATORS, OUTCOMES, PROBABILITIES, TARGETS, shortfalls

TURNS = cycle(product(PROBABILITIES, TARGETS))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "cell", [(*each, *next(TURNS)) for each in product(DESIGNS, OUTCOMES, ESTIMATORS)], ids=", ".join
)
@pytest.mark.slow
def test_a_trial_without_an_effect_shows_none_however_it_is_written(cell):
    assert shortfalls(*cell) == []
