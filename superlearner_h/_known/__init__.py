"""Known clusters: a shrunken effect for each cluster whose outcomes have been seen, on top of the ensemble.

A `Prior` says how clusters differ, and names none. `Known` holds the clusters, and takes further ones.
"""

from .basis import Basis
from .batch import Batch
from .context import Context
from .effects import Evidence
from .known import Known
from .prior import Prior
from .training import know_training, learn_prior

__all__ = ["Basis", "Batch", "Context", "Evidence", "Known", "Prior", "know_training", "learn_prior"]
