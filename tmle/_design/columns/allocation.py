"""The design score: the share of a cluster's block, stratum or period that is in each arm."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from superlearner_h._data import Array, sum_by
from superlearner_h._reading import id_name
from superlearner_h._support import InputError, counted, listed, shown

from .arms import Arms
from .probability import SAME

_STATED = "Each cluster's assignment probability"


@dataclass(frozen=True, eq=False)
class Groups:
    """The blocks, strata or periods, and each cluster's place among their `names`."""

    noun: str
    plural: str
    members: Array
    names: pd.Index

    def shares(self, exposure: Array, arms: int) -> Array:
        """Return groups × arms."""
        counts = sum_by(self.members, np.eye(arms)[exposure])
        return counts / counts.sum(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Allocation:
    """How the exposure was shared out. Only a randomized study has a `probability`, which goes by arm.

    `score` is clusters × arms, if clusters differ in their design score, and `source` says what it is.
    """

    probability: tuple[float, ...] | None
    score: Array | None = None
    source: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def is_stated(self) -> bool:
        """Whether the user gave the scores."""
        return self.source == _STATED


def allocate(
    arms: Arms, exposure: Array, groups: Groups | None, stated: Array | None, randomized: bool
) -> Allocation:
    """Weigh the `stated` chances against the groups' shares. `exposure` has each cluster's arm."""
    overall = np.bincount(exposure, minlength=len(arms)) / len(exposure)
    is_single = stated is not None and len(stated) == 1
    probability = tuple(overall if stated is None or not is_single else stated[0]) if randomized else None
    if stated is not None and not is_single:
        return Allocation(probability, stated, _STATED)
    if groups is None:
        return Allocation(probability)
    shares, column = groups.shares(exposure, len(arms)), shown(id_name(groups.names))
    complete = shares.min(axis=1) > 0
    distinct, lacking = np.unique(shares[complete], axis=0), groups.names[~complete]
    share = "share of exposed clusters" if len(arms) == 2 else "share of clusters in each arm"
    if len(distinct) > 1:
        span = f", from {distinct[0, 0]:.3g} to {distinct[-1, 0]:.3g}" if len(arms) == 2 else ""
        note = (
            f"The {share} differs between the {groups.plural} of {column}{span}. Each {groups.noun}'s share "
            f"is its design score, so arms are compared within {groups.plural}."
        )
        if stated is not None:
            note += f" The shares replace assignment_probability={written(stated[0])}."
        score = np.where(complete[:, None], shares, overall)[groups.members]
        warnings = _lacking_an_arm(lacking, arms, f"They get the whole study's share, {written(overall, 3)}")
        return Allocation(probability, score, f"Each {groups.noun}'s {share}", (note,), warnings)
    warnings = _lacking_an_arm(lacking, arms, "They stay in the analysis")
    if stated is None or complete[groups.members].mean() <= 0.5 or np.abs(stated - distinct).max() < SAME:
        return Allocation(probability, warnings=warnings)
    note = (
        f"In the {groups.plural} of {column}, the {share} is {written(distinct[0])}. That replaces "
        f"assignment_probability={written(stated[0])}."
    )
    return Allocation(tuple(distinct[0]), notes=(note,), warnings=warnings)


def written(chances: Array | tuple[float, ...], digits: int = 4) -> str:
    """Write the chance of each arm, or of two arms the first's."""
    texts = [f"{chance:.{digits}g}" for chance in chances]
    if len(texts) == 2 or len(set(texts)) == 1:
        return texts[0]
    return f"{texts[0]} ({texts[-1]} for the control)" if len(set(texts[:-1])) == 1 else ", ".join(texts)


def check_strata(strata: Groups, exposure: Array, arms: Arms) -> None:
    """Refuse a stratum that lacks an arm."""
    absent = strata.shares(exposure, len(arms)) == 0
    if (lacking := absent.any(axis=1)).any():
        arm = arms.names[int(absent[lacking][0].argmax())]
        raise InputError(
            f"The stratum {shown(strata.names[lacking][0])} of {shown(id_name(strata.names))} has nobody "
            f"in the arm {shown(arm)}; {lacking.sum():,} of {len(lacking):,} strata lack an arm. Arms are "
            "compared within strata, so merge these with others, or leave their rows out."
        )


def _lacking_an_arm(blocks: pd.Index, arms: Arms, treatment: str) -> tuple[str, ...]:
    if not len(blocks):
        return ()
    lack = "Only one arm is found in" if len(arms) == 2 else "An arm is absent from"
    return (
        f"{lack} {counted(len(blocks), 'block')} of {shown(id_name(blocks))} "
        f"({listed(blocks)}). {treatment}, but have no comparison of their own, so what sets them apart is "
        "not removed from the estimate. If whole blocks were assigned to an arm, they are the clusters.",
    )
