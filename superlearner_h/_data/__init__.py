"""Data: a data frame becomes clusters, weights and encoded arrays, checked once.

`table` is the way in. It gives a `Sample`, which is all that the folders above compute on.
"""

from .arrays import Array, sum_by
from .clusters import Clusters
from .encoding import Column, encode, imputation_notes, learn_columns
from .inputs import as_ids, as_numbers, as_series, as_weights, check_complete, check_unique, id_columns
from .ordering import Order, arrange
from .sample import Covariates, Sample
from .table import Table, check_not_cluster_id, read_new, read_training

__all__ = [
    "Array",
    "Clusters",
    "Column",
    "Covariates",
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
    "encode",
    "id_columns",
    "imputation_notes",
    "learn_columns",
    "read_new",
    "read_training",
    "sum_by",
]
