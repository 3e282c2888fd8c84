"""The design score: the share of a cluster's block that is exposed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from superlearner_h._reading import id_name
from superlearner_h._support import counted, listed, shown

# Nearer than this, a probability is the blocks' share as the user rounded it.
_SAME = 0.01


@dataclass(frozen=True, eq=False)
class Allocation:
    """How the exposure was shared out. `score` has each row's design score, if blocks differ in it."""

    probability: float | None
    score: Array | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def allocate(
    exposure: Array, blocks: Array, names: pd.Index, rows: Array, probability: float | None
) -> Allocation:
    """Compare the blocks' shares. `exposure` and `blocks` go by cluster; `rows` has each row's cluster."""
    shares = np.bincount(blocks, exposure) / np.bincount(blocks)
    complete, column = (shares > 0) & (shares < 1), shown(id_name(names))
    distinct = np.unique(shares[complete])
    if len(distinct) > 1:
        note = (
            f"The share of exposed clusters differs between the blocks of {column}, from {distinct[0]:.3g} "
            f"to {distinct[-1]:.3g}. Each block's share is its design score, so arms are compared within "
            "blocks."
        )
        if probability is not None:
            note += f" The shares replace assignment_probability={probability:.4g}."
        score = np.where(complete, shares, exposure.mean())[blocks][rows]
        treatment = f"They get the whole study's share, {exposure.mean():.3g}"
        return Allocation(probability, score, (note,), _lacking_an_arm(names[~complete], treatment))
    warnings = _lacking_an_arm(names[~complete], "They stay in the analysis")
    if probability is None or complete[blocks].mean() <= 0.5 or abs(probability - distinct[0]) < _SAME:
        return Allocation(probability, warnings=warnings)
    note = (
        f"In the blocks of {column}, the share of exposed clusters is {distinct[0]:.4g}. That replaces "
        f"assignment_probability={probability:.4g}."
    )
    return Allocation(float(distinct[0]), notes=(note,), warnings=warnings)


def _lacking_an_arm(blocks: pd.Index, treatment: str) -> tuple[str, ...]:
    if not len(blocks):
        return ()
    return (
        f"Only one arm is found in {counted(len(blocks), 'block')} of {shown(id_name(blocks))} "
        f"({listed(blocks)}). {treatment}, but have no comparison of their own, so what sets them apart is "
        "not removed from the estimate. If whole blocks were assigned to an arm, they are the clusters.",
    )
