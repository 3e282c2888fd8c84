"""Say what truncated propensity scores mean, and which population the data can support."""

import numpy as np

from superlearner_h._data import Array
from tmle._design import Design
from tmle._estimation import Run

# An arm with extreme scores is still supported if no more of it lies beyond all of the other arm's scores.
_MOST_OUTSIDE = 0.5


def describe_overlap(design: Design, run: Run) -> tuple[str, bool]:
    """Return the text, and whether it casts doubt on the estimate."""
    (low, high), arms, population = (
        np.round(run.procedure.bounds, 9),
        design.labels.arms,
        run.procedure.population,
    )
    count = f"{run.truncated:,} of {len(run.propensity):,} propensity scores were truncated"
    count += f" to [{low:.3g}, {high:.3g}]."
    warning = (
        f"{count} The covariates almost determine the exposure there, so the other arm has no comparable "
        "clusters: the estimate leans on extrapolation, and its interval may be too narrow."
    )
    if len(arms) > 2:
        return warning, True
    outside = _outside(run)
    best = int(outside.argmin()) if population is None else population
    among = f"the {arms.titles[best]} clusters"
    if outside[best] > _MOST_OUTSIDE:
        both = " Both arms have many such clusters, so keep to the kinds that are found in both."
        return warning + (both if population is None else ""), True
    if population is None:
        title = arms.titles[best]
        return (
            f"{warning} The data better support the effect among {among}: population={title!r} "
            f"(--population {title}).",
            True,
        )
    return f"{count} Of {among}, {1 - outside[best]:.0%} have a score within the other arm's range.", False


def _outside(run: Run) -> Array:
    """Return each arm's share that lies beyond the other's scores, or 0 if none of its own is extreme."""
    shares, (low, high) = [], run.procedure.bounds
    for arm, bound in enumerate((high, 1 - low)):
        scores, members = run.propensity[:, arm], run.observations.exposure == arm
        shares.append(
            np.mean(scores[members] > min(scores[~members].max(), bound)) if scores.max() > bound else 0.0
        )
    return np.array(shares)
