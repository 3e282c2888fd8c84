"""The default interval of a TMLE, rebuilt in NumPy from the six steps of the manual."""

import numpy as np
import pytest
from scipy import linalg, stats
from scipy.special import expit, logit

from libraries import GLM, Mean
from superlearner_h import ClusterLevel
from tests.helpers import difference, simulate, study_of, tmle_ia


def logistic(X, y, offset=0):
    beta = np.zeros(X.shape[1])
    for _ in range(30):
        p = expit(offset + X @ beta)
        beta += np.linalg.solve(X.T * p * (1 - p) @ X, X.T @ (y - p))
    return beta


def tmle(kept, arms, W, y, weights):
    """Fit on the `kept` clusters. Return the difference, and every cluster's residual and H_1 − H_0."""
    X, V = np.c_[arms, W], np.c_[np.ones(len(y)), W]
    beta, g = logistic(X[kept], y[kept]), expit(V @ logistic(V[kept], arms[kept, 0])).clip(0.025, 0.975)
    Q = weights[0] * y[kept].mean() + weights[1] * expit(beta[:2] + (W @ beta[2:])[:, None])
    inverse = 1 / np.c_[g, 1 - g]
    epsilon = logistic((arms * inverse)[kept], y[kept], logit((arms * Q).sum(axis=1))[kept])
    Q = expit(logit(Q) + epsilon * inverse)
    return Q[kept].mean(axis=0) @ [1, -1], y - (arms * Q).sum(axis=1), arms * inverse @ [1, -1]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("J", [7, 10, 16, 30, 70])
def test_the_manual_gives_the_default_interval(J):
    people = simulate(J, sizes=(20, 40))
    library = [ClusterLevel(Mean()), ClusterLevel(GLM())]
    result = tmle_ia(outcome_learner=library, propensity_bounds=(0.025, 0.975)).fit(study_of(people))
    means, weights = people.groupby("id").mean(numeric_only=True), result.outcome_ensemble.weights_.to_numpy()
    arms, W, y = np.c_[means.A, 1 - means.A], means[["W", "Z"]].to_numpy(), means.Y.to_numpy()
    estimate, e, w = tmle(np.full(J, True), arms, W, y, weights)
    without = [tmle(np.arange(J) != j, arms, W, y, weights) for j in range(J)]
    d, r = np.array([(estimate - each[0], each[1][j]) for j, each in enumerate(without)]).T

    X = np.c_[arms, W]
    A = arms @ np.linalg.pinv(arms)
    B = X @ np.linalg.pinv(X) - A
    u = np.clip(r @ (r - e - A.diagonal() * r) / (B.diagonal() @ r**2), 0, 1)
    H = A + np.clip((J / 2 - A.trace()) / B.trace(), 0, u) * B
    left, k = 1 - H.diagonal(), np.count_nonzero(weights) - 1
    error = np.sqrt((1 + k / J) * left @ (d - np.average(d, weights=left)) ** 2)

    D = np.diag((w + u * X @ np.linalg.solve(X.T @ X, [J, -J, 0, 0] - X.T @ w)) / np.sqrt(left))
    M = linalg.sqrtm(np.eye(J) - H + 1e-12 * np.eye(J)).real
    by_arm = arms @ ((e**2 @ arms) / (left @ arms))
    both = [D @ M @ S @ M @ D for S in (np.eye(J), np.diag(by_arm))]
    df = min(*(G.trace() ** 2 / np.sum(G**2) for G in both), max(2, J - np.trace(A + u * B) - k))
    expected = [estimate, error, *np.clip(stats.t.interval(0.95, df, estimate, error), -1, 1)]
    np.testing.assert_allclose(difference(result)[:4], expected, rtol=1e-5)
