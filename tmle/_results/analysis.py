"""`Analysis`: all that was asked of one outcome, as a report takes it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .findings import Findings


@dataclass(frozen=True)
class Margin:
    """A non-inferiority margin: how much worse the treated arm may be, as a positive difference."""

    size: float
    better: str

    def test(self, found: Findings) -> pd.DataFrame:
        """Give each comparison but an interaction its worse `limit`, verdict and one-sided p-value."""
        rows, sign = found.rows("difference"), 1 if self.better == "higher" else -1
        df = found.inference.of_kind("difference").degrees_of_freedom
        limits, scores = (
            rows.ci_lower if sign > 0 else rows.ci_upper,
            (sign * rows.estimate + self.size) / rows.std_error,
        )
        table = {"margin": -sign * self.size, "limit": limits, "non_inferior": sign * limits > -self.size}
        table["p_value"] = special.stdtr(np.minimum(df, 1e12), -scores)
        return pd.DataFrame(table)[[not each.subject for each in found.arms.comparisons]]


@dataclass(frozen=True, eq=False)
class Analysis:
    """A result's findings, and those of the other analyses of its outcome.

    Attributes:
        randomization: A `RandomizationTest`.
        subgroups: The `SubgroupEffects` of each column.
        comparison: The table of `compare`.
        further: `Effects`, by their key in the JSON.
        sensitivity: The findings under other assumptions, by their labels.
        uptake: The column of who took the treatment up.
        described: The columns of the baseline table. `None` is the covariates.
        constrained: Whether only some allocations were allowed.
        title: A plan's label for the outcome.
    """

    found: Findings
    randomization: Any = None
    subgroups: Sequence[Any] = ()
    comparison: pd.DataFrame | None = None
    further: dict[str, Any] = field(default_factory=dict)
    sensitivity: dict[str, Findings] = field(default_factory=dict)
    margin: Margin | None = None
    uptake: Hashable | None = None
    described: Sequence[Hashable] | None = None
    constrained: bool = False
    title: str | None = None
    primary: bool = False
