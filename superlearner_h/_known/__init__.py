"""Known clusters: a shrunken effect for each cluster whose outcomes have been seen, on top of the ensemble.

A `Prior` says how clusters differ, and names none. `Known` holds the clusters, and takes further ones.
`Training` learns both from the rows that the ensemble was fitted to. `ClassPrior` and `KnownClasses` do the
same for three classes or more.
"""

from .basis import Basis
from .batch import Batch
from .class_curves import Curves
from .class_prior import ClassPrior
from .classes import KnownClasses, out_of_fold
from .context import Context, context_widths, with_average_context, with_means
from .effects import Evidence
from .known import Known, Prediction
from .prior import Prior
from .training import PROBE_FOLDS, CarryOver, Training
from .trends import Trends

__all__ = [
    "PROBE_FOLDS",
    "Basis",
    "Batch",
    "CarryOver",
    "ClassPrior",
    "Context",
    "Curves",
    "Evidence",
    "Known",
    "KnownClasses",
    "Prediction",
    "Prior",
    "Training",
    "Trends",
    "context_widths",
    "out_of_fold",
    "with_average_context",
    "with_means",
]
