"""Data: a data frame becomes clusters, weights and encoded arrays, checked once.

`table` is the way in. It gives a `Sample`, which is all that the folders above compute on.
"""

from .arrays import Array, sum_by, take_rows
from .clock import Clock
from .clusters import Clusters
from .decoding import CATEGORIES, COMPLETE_CATEGORIES, FORMS, OWN, decode, is_text
from .encoding import Column, effect_notes, encode, imputation_notes, learn_columns
from .gaps import once_per_cluster_warnings
from .inputs import as_ids, as_numbers, as_series, as_weights, check_complete, check_unique, id_columns
from .levels import evident_level, example_level, find_level, is_unknown, levels_of, may_be_event
from .ordering import Order, arrange
from .sample import Covariates, Sample
from .scores import interpolated, score_knots
from .table import (
    Grouping,
    Table,
    check_not_cluster_id,
    read_more_outcomes,
    read_new,
    read_training,
)

__all__ = [
    "CATEGORIES",
    "COMPLETE_CATEGORIES",
    "FORMS",
    "OWN",
    "Array",
    "Clock",
    "Clusters",
    "Column",
    "Covariates",
    "Grouping",
    "Order",
    "Sample",
    "Table",
    "arrange",
    "as_ids",
    "as_numbers",
    "as_series",
    "as_weights",
    "check_complete",
    "check_not_cluster_id",
    "check_unique",
    "decode",
    "effect_notes",
    "encode",
    "evident_level",
    "example_level",
    "find_level",
    "id_columns",
    "imputation_notes",
    "interpolated",
    "is_text",
    "is_unknown",
    "learn_columns",
    "levels_of",
    "may_be_event",
    "once_per_cluster_warnings",
    "read_more_outcomes",
    "read_new",
    "read_training",
    "score_knots",
    "sum_by",
    "take_rows",
]
