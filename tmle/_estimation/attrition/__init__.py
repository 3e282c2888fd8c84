"""The first stage's models of dropout and censoring, on arrays."""

from .dropout import Trend, fit_trend, group_dropout, others_stayed, shows_trend
from .grouped import by_groups, leaving_singly
from .groups import (
    frequencies_in,
    has_many_lost_arms,
    in_small_sites,
    other_arms_levels,
    own_groups,
    shifts_of_lost_pairs,
    with_empty_blocks,
)
from .hazards import LEAST_CHANCE, Hazard, pseudo_outcomes, without_covariates
from .withdrawals import find_withdrawn, shortened_blocks
