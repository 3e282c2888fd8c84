"""The E-value of VanderWeele and Ding (2017), with their approximation for a continuous outcome."""

import numpy as np

from superlearner_h._data import Array
from tmle._design import Design

# A difference of d standard deviations is about a log risk ratio of this times d.
_PER_DEVIATION = 0.91


def is_continuous(design: Design) -> bool:
    """Tell whether the rows show how a continuous outcome varies among people.

    Censored times do not, nor do two codes, nor the means of clusters that are weighted by their sizes.
    """
    data = design.data
    are_means = design.roles.weights is not None and len(design.layout.cluster_periods.names) == len(
        data.seen
    )
    return not (data.follow_up or are_means) and len(np.unique(data.sample.outcome[data.seen])) > 2


def as_risk_ratios(design: Design, differences: Array) -> Array:
    """Approximate the risk ratios that differences in a continuous outcome amount to."""
    values = design.rows.outcome.values[design.analyzed]
    seen = ~np.isnan(values)
    values, weights = values[seen], design.layout.weights[seen]
    count = max(weights.sum(), len(weights))  # a row may stand for several people
    deviation = np.sqrt(np.cov(values, aweights=weights, ddof=0) * count / (count - 1))
    return np.exp(np.clip(_PER_DEVIATION * differences / deviation, -300, 300))


def e_values(ratios: Array, lower: Array, upper: Array) -> Array:
    """Return that of each risk ratio, and of its nearer limit, which is 1 if the interval holds 1.

    It is the least risk ratio that a confounder would need, with the exposure and with the outcome, to
    explain the ratio away.
    """
    both = np.column_stack([ratios, np.clip(1, lower, upper)])
    both = np.maximum(both, 1 / both)
    return both + np.sqrt(both * (both - 1))
