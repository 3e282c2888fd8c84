"""What the tree learners share."""

import math

import numpy as np

from superlearner_h._data import Array

from .base import Learner

_SAMPLED = 1000
_LARGEST = float(np.finfo(np.float32).max)


class TreeLearner(Learner):
    """Trees compare in single precision, so a column that this would blur is first shifted and scaled.

    Other columns stay exactly as they are, and so do all those of a model that was saved in format 1.
    """

    center_: Array | float = 0.0
    scale_: Array | float = 1.0

    def _fit_scaling(self, X: Array) -> None:
        both = np.array([_scaling(column) for column in X.T]).reshape(-1, 2)
        self.center_, self.scale_ = both[:, 0], both[:, 1]

    def _single(self, X: Array) -> Array:
        scaled = (X - self.center_) * self.scale_
        return scaled.clip(-_LARGEST, _LARGEST, out=scaled).astype(np.float32)


def _scaling(column: Array) -> tuple[float, float]:
    """Return a center and a power of 2, from the middle half of the values, which no outlier moves."""
    distinct = np.unique(np.append(column[:: 1 + len(column) // _SAMPLED], [column.min(), column.max()]))
    quarter, middle = len(distinct) // 4, float(distinct[len(distinct) // 2])
    spreads = (distinct[-1 - quarter] - distinct[quarter], distinct[-1] - distinct[0])
    spread = next((float(each) for each in spreads if each > 1e-13 * abs(middle)), abs(middle) or 1.0)
    center = middle if abs(middle) > 256 * spread else 0.0
    return center, 1.0 if 2.0**-6 <= spread <= 2.0**60 else 2.0 ** -max(round(math.log2(spread)), -1000)
