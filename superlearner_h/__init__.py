"""A Super Learner for clustered data."""

from typing import TYPE_CHECKING

from superlearner_h._lazy import exports

if TYPE_CHECKING:
    from superlearner_h._candidates import ClusterLevel, Pooled
    from superlearner_h._estimator import SuperLearner
    from superlearner_h._evaluation import Evaluation, evaluate
    from superlearner_h._library import Task
    from superlearner_h._reading import read_table
    from superlearner_h._saving import load, save

__version__ = "0.1.0"
__all__ = [
    "ClusterLevel",
    "Evaluation",
    "Pooled",
    "SuperLearner",
    "Task",
    "evaluate",
    "load",
    "read_table",
    "save",
]
__getattr__ = exports(
    __name__,
    {
        "ClusterLevel": "_candidates",
        "Evaluation": "_evaluation",
        "Pooled": "_candidates",
        "SuperLearner": "_estimator",
        "Task": "_library",
        "evaluate": "_evaluation",
        "load": "_saving",
        "read_table": "_reading",
        "save": "_saving",
    },
)


def __dir__() -> list[str]:
    return list(__all__)
