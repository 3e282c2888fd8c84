"""A choice among candidates, and how much of it was luck."""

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
        """Return the factor by which having won flatters the winner's risk (the winner's curse).

        The winner's luck is averaged over the redraws that it wins again. Other winners' luck does not
        count, or one wild candidate that was rightly passed over would widen the interval.
        """
        (luck, winners), risk = self._redraws, self.losses[self.best].mean()
        again = luck[winners == self.best, self.best]
        return float(1 + max(-again.mean(), 0) / risk) if len(again) and risk else 1.0

    def rivals(self) -> float:
        """Return the effective number of other candidates that could have won."""
        return float(np.exp(entropy(np.bincount(self._redraws[1]))) - 1)

    @cached_property
    def _redraws(self) -> tuple[Array, Array]:
        """Draw the risks' errors from their normal approximation. Return them, and each draw's winner."""
        risks, units = self.losses.mean(axis=1), self.losses.shape[1]
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(self.losses)) / units)
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        luck = np.random.default_rng(0).normal(size=(_DRAWS, len(risks))) @ root
        luck = np.concatenate([luck, -luck])
        redrawn = risks + luck
        ties = redrawn <= redrawn.min(axis=1, keepdims=True) + 1e-6 * risks[self.best]
        return luck, np.where(ties[:, self.best], self.best, ties.argmax(axis=1))


@dataclass(frozen=True, eq=False)
class Selection:
    """The two rounds, and the candidates that failed."""

    choices: dict[str, Choice]
    warnings: list[str]
