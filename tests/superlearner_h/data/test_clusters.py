import numpy as np
import pandas as pd
import pytest

from superlearner_h._data import Clusters


@pytest.mark.parametrize("shape", [(), (3,)])
@pytest.mark.parametrize(("count", "largest"), [(20, 4), (20, 50), (6000, 4), (600, 50)])
def test_sums_and_means_are_those_of_pandas_at_any_size(count, largest, shape):
    random = np.random.default_rng(0)
    sizes = random.integers(1, largest + 1, count)
    ids = np.arange(count).repeat(sizes)
    clusters, values = Clusters(sizes, random.random(len(ids))), random.normal(size=(len(ids), *shape))

    def summed(rows):
        return pd.DataFrame(rows).groupby(ids).sum().to_numpy()

    means = summed((values.T * clusters.weights).T) / summed(clusters.weights)
    np.testing.assert_allclose(clusters.sum(values), summed(values).reshape(count, *shape), atol=1e-13)
    np.testing.assert_allclose(clusters.mean(values), means.reshape(count, *shape), atol=1e-13)
    np.testing.assert_array_equal(clusters.mean(values[:count][ids]), values[:count])
    np.testing.assert_array_equal(clusters.sum(np.ones(len(ids), dtype=int)), sizes, strict=True)
