"""A choice among candidates by cross-validated risk, and its selection bias (the winner's curse)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import entropy

from superlearner_h._data import Array

_DRAWS = 4000


@dataclass(frozen=True, eq=False)
class Choice:
    """One round of selection. `losses` is candidates × units: the squared held-out influence curve."""

    names: list[str]
    losses: Array

    @property
    def best(self) -> int:
        """The candidate of least risk; among equals, the first."""
        risks = self.losses.mean(axis=1)
        return int(np.argmax(risks <= risks.min() * (1 + 1e-9)))

    def optimism(self) -> float:
        """Return the factor by which selection understates the winner's risk, by a parametric bootstrap.

        The error of its risk is averaged over the draws that it wins again. Other winners' errors do not
        count, or one erratic candidate that was rightly passed over would widen the interval.
        """
        (errors, winners), risk = self._redraws, self.losses[self.best].mean()
        again = errors[winners == self.best, self.best]
        return float(1 + max(-again.mean(), 0) / risk) if len(again) and risk else 1.0

    def rivals(self) -> float:
        """Return the effective number of other candidates that could have won: the perplexity, less 1."""
        return float(np.exp(entropy(np.bincount(self._redraws[1]))) - 1)

    @cached_property
    def _redraws(self) -> tuple[Array, Array]:
        """Draw the risks' errors from their normal approximation. Return them, and each draw's winner."""
        risks, units = self.losses.mean(axis=1), self.losses.shape[1]
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(self.losses)) / units)
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        errors = np.random.default_rng(0).normal(size=(_DRAWS, len(risks))) @ root
        errors = np.concatenate([errors, -errors])
        redrawn = risks + errors
        ties = redrawn <= redrawn.min(axis=1, keepdims=True) + 1e-6 * risks[self.best]
        return errors, np.where(ties[:, self.best], self.best, ties.argmax(axis=1))
