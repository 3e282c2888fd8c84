"""`SubgroupEffects`: what `subgroup_effects` returns."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from superlearner_h._support import nested, plain

from .result import Result


@dataclass(frozen=True, eq=False, repr=False)
class SubgroupEffects:
    """One effect per subgroup.

    Attributes:
        by: The column that defines the subgroups.
        contrast: The row of each result's table that is compared.
        results: Each subgroup's whole result.
        table: That row for each subgroup. With several arms, a first index level has the comparison.
        differences: Each later subgroup's effect minus the first's. For a ratio, divided by it.
        p_value: The Wald test that all the effects are equal.
        notes: Rows left out, and the subgroups' warnings.
    """

    by: Hashable
    contrast: str
    results: dict[str, Result]
    table: pd.DataFrame
    differences: pd.DataFrame
    p_value: float
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return what `htmle --subgroup --json` prints for this column."""
        content = {
            "contrast": self.contrast,
            "effects": nested(self.table),
            "differences": nested(self.differences),
        }
        return dict(plain(content | {"p_value": self.p_value, "notes": self.notes}))

    def __repr__(self) -> str:
        from tmle._reporting import format_subgroups

        return format_subgroups(self)

    def _repr_html_(self) -> str:
        from tmle._reporting import subgroups_view

        return subgroups_view(self)
