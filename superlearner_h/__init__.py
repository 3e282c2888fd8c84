"""A Super Learner for clustered data."""

from typing import TYPE_CHECKING

from superlearner_h._support import exports, own_version

if TYPE_CHECKING:
    from superlearner_h._assessment import Evaluation, check_library, evaluate
    from superlearner_h._ensemble import ClusterLevel, Pooled, Quantile, Task
    from superlearner_h._estimator import SuperLearner, SuperLearnerClassifier
    from superlearner_h._reading import read_table
    from superlearner_h._saving import load, save

__version__ = own_version()
__all__ = [
    "ClusterLevel",
    "Evaluation",
    "Pooled",
    "Quantile",
    "SuperLearner",
    "SuperLearnerClassifier",
    "Task",
    "check_library",
    "evaluate",
    "load",
    "read_table",
    "save",
]
__getattr__ = exports(
    __name__,
    {
        "_assessment": ["Evaluation", "check_library", "evaluate"],
        "_ensemble": ["ClusterLevel", "Pooled", "Quantile", "Task"],
        "_estimator": ["SuperLearner", "SuperLearnerClassifier"],
        "_reading": ["read_table"],
        "_saving": ["load", "save"],
    },
)


def __dir__() -> list[str]:
    return list(__all__)
