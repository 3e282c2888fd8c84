"""`SubgroupEffects`: what `subgroup_effects` returns."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from superlearner_h._support import nested, plain
from tmle._inference import COLUMNS, WIN, Contrast, hotelling, tabulate, wald

from .findings import stacked
from .result import Result, findings_of, result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        content["sizes"] = nested(subgroup_sizes(self))
        return dict(plain(content | {"p_value": self.p_value, "notes": self.notes}))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot, with each subgroup's clusters, rows and any events."""
        from tmle._reporting import plot_subgroups

        return plot_subgroups(self, ax)

    def __repr__(self) -> str:
        from tmle._reporting import format_subgroups

        return format_subgroups(self)

    def _repr_html_(self) -> str:
        from tmle._reporting import subgroups_view

        return subgroups_view(self)


def subgroup_sizes(effects: SubgroupEffects) -> pd.DataFrame:
    """Count the clusters, rows and any events behind each row of the table."""
    sizes = {name: findings_of(each).sizes(effects.contrast) for name, each in effects.results.items()}
    return stacked(sizes, effects.by)


def subgroup_warnings(by: Hashable, results: dict[str, Result], known: Sequence[str] = ()) -> list[str]:
    """List each subgroup's warnings after its name, unless they are `known` of the whole study."""
    return [
        f"{by} = {name}: {text}"
        for name, each in results.items()
        for text in each.warnings
        if text not in known
    ]


def labelled_subgroups(effects: SubgroupEffects, labels: Mapping[Any, str] | None) -> SubgroupEffects:
    """Return the same in a reader's words."""
    found = [findings_of(each).labelled(labels) for each in effects.results.values()]
    names = [found[0].level(effects.by, name) for name in effects.results]
    results = dict(
        zip(names if len(set(names)) == len(names) else effects.results, map(result_of, found), strict=True)
    )
    return replace(
        compare_subgroups(found[0].words.name(effects.by), effects.contrast, results, []), notes=effects.notes
    )


def _gap_in(contrast: Contrast) -> Contrast:
    """Return the row that compares two subgroups in this one."""
    kind = "difference" if contrast.kind == WIN else contrast.kind
    return replace(contrast, kind=kind, null=0, range=contrast.range.of_contrast(np.array([1, -1])))


def compare_subgroups(
    by: Hashable, contrast: str, results: dict[str, Result], notes: list[str]
) -> SubgroupEffects:
    """Stack the subgroups' estimates, and contrast each later one with the first."""
    (first, *others), found = results, [findings_of(result) for result in results.values()]
    reference, *later = (each.inference.of_kind(contrast) for each in found)
    joint, count = reference.stack(later), len(reference.values)
    gaps = joint.transform(
        lambda values: values[..., count:] - np.tile(values[..., :count], len(later)), joint.names[count:]
    )
    rows = tabulate(wald, gaps, list(map(_gap_in, gaps.names)), results[first].confidence, "two-sided")
    tables, word = (
        {name: each.rows(contrast) for name, each in zip(results, found, strict=True)},
        "over" if gaps.names[0].is_ratio else "minus",
    )
    differences = {
        f"{name} {word} {first}": pd.DataFrame(part, tables[name].index, COLUMNS)
        for name, part in zip(others, np.split(rows, len(others)), strict=True)
    }
    # The covariance has the degrees of freedom of a sum over all the subgroups.
    p_value = hotelling(gaps, min(joint.df(np.tile(each, len(results))) for each in np.eye(count)))[-1]
    notes = notes + subgroup_warnings(by, results)
    return SubgroupEffects(
        by, contrast, results, stacked(tables, by), stacked(differences, None), p_value, tuple(notes)
    )
