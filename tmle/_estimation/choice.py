"""A choice among candidates by cross-validated risk."""

from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array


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
