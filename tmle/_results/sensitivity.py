"""The E-value of VanderWeele and Ding (2017)."""

import numpy as np

from superlearner_h._data import Array


def e_values(ratios: Array, lower: Array, upper: Array) -> Array:
    """Return that of each risk ratio, and of its nearer limit, which is 1 if the interval holds 1.

    It is the least risk ratio that a confounder would need, with the exposure and with the outcome, to
    explain the ratio away.
    """
    both = np.column_stack([ratios, np.clip(1, lower, upper)])
    both = np.maximum(both, 1 / both)
    return both + np.sqrt(both * (both - 1))
