"""Point out covariates whose gaps come from the layout of a file: one value for all of a cluster's rows."""

import numpy as np

from superlearner_h._support import listed

from .arrays import Array
from .sample import Sample

_NEARLY_ALL = 0.9


def once_per_cluster_warnings(sample: Sample, *groupings: Array) -> list[str]:
    """Each of the `groupings` numbers the real cluster of each of the sample's own."""
    found = []
    for name in (
        each.name for each in sample.covariates.columns if each.missing and each.name in sample.offered
    ):
        counts, sizes = sample.clusters.sum(sample.covariates.observed(name) * 1), sample.clusters.sizes
        if any(_is_given_once(np.bincount(each, counts), np.bincount(each, sizes)) for each in groupings):
            found.append(name)
    text = (
        f"The covariate {listed(found)} is given on one row of each cluster, and is imputed on the others. "
        "If it describes the whole cluster, that loses most of it. Copy it to every row, as with "
        "data.groupby(cluster)[column].transform('first')."
    )
    return [text] if found else []


def _is_given_once(counts: Array, sizes: Array) -> bool:
    """Nearly all clusters that have a value have one, and that is more than values lost at random give."""
    counts, sizes = counts[sizes > 1], sizes[sizes > 1]
    once = np.sum(counts == 1)
    if not once or once < _NEARLY_ALL * np.count_nonzero(counts):
        return False
    share = counts.sum() / sizes.sum()
    chances = sizes * share * (1 - share) ** (sizes - 1)
    given_any = (chances / (1 - (1 - share) ** sizes))[counts > 0]
    return any(once - each.sum() > 2 * np.sqrt(abs(each @ (1 - each))) for each in (chances, given_any))
