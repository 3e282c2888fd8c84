"""The groups within which arms are compared, and the design score: each arm's share of a group."""

from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array, sum_by
from superlearner_h._reading import Ids, id_name
from superlearner_h._support import InputError, counted, listed, shown
from tmle._design.columns import SAME, Arms, crossed, group_means, lies_within, written
from tmle._notes import Note, warning

from .layout import Layout

_NOT_WITHIN_BLOCKS = warning(
    "Some blocks lack an arm in some periods, so arms are compared within periods, and not within blocks. If "
    "clusters were randomized within these groups, give them as strata."
)


@dataclass(frozen=True, eq=False)
class Comparison:
    """How the arms were shared out. A randomized study has each arm's `probability`.

    `score` is the design score, assignment units × arms, and `source` says what it is, unless it is constant.
    `groups` has each assignment unit's comparison group.
    """

    probability: tuple[float, ...] | None
    score: Array
    source: str
    notes: tuple[Note, ...] = ()
    groups: Array | None = None


def comparison_groups(layout: Layout) -> tuple[Ids | None, str, str]:
    """Return the groups, block × period or stratum × period, and what one and several are called.

    Where clusters switch arms, blocks serve only if they have every arm in every period.
    """
    if layout.blocks is not None:
        groups = crossed(layout.blocks, layout.periods)
        if (
            not layout.periods
            or lies_within(layout.clusters.codes, layout.arm)
            or layout.has_every_arm(groups).all()
        ):
            return groups, "block", "blocks"
    return layout.stratum_periods, *(("period", "periods") if layout.periods else ("stratum", "strata"))


def comparable(layout: Layout, rows: Array) -> tuple[Array, list[Note]]:
    """Of the marked `rows`, leave out the periods that lack an arm: in the study, a stratum or a block."""
    rows, texts = rows.copy(), []
    # Leaving out the periods of some blocks can leave a whole period without an arm.
    for by_block in [] if not layout.periods else [False, True, False] if layout.blocks else [False]:
        part = layout.take(rows)
        groups = comparison_groups(part)[0] if by_block else part.stratum_periods
        assert groups is not None
        complete, name = part.has_every_arm(groups), shown(id_name(groups.names))
        if by_block:  # a block that never has every arm stays, as it does without periods
            complete[groups.codes[~part.has_every_arm(part.units)[part.units.codes]]] = True
        if not complete.any():
            raise InputError(
                f"No period of {name} has every arm, so the exposure cannot be told from the passing of "
                "time. Check the period and any strata or blocks, or name two arms with treated= and "
                "control=."
            )
        if not complete.all():
            rows[rows] = kept = complete[groups.codes]
            texts.append(
                f"{counted(np.sum(~kept), 'row')} left out, in {counted(np.sum(~complete), 'period')} of "
                f"{name} ({listed(groups.names[~complete])}), because arms are compared within periods and "
                "one is absent there."
            )
    return rows, [Note(text, "data") for text in texts]


def compare_within_groups(layout: Layout, arms: Arms) -> Comparison:
    """Find the comparison groups and the design score, for the rows that are analyzed."""
    members, counts = layout.by_assignment(layout.arm)[:, None] == np.arange(len(arms)), layout.counts
    overall, stated = counts @ members / counts.sum(), layout.probability is not None
    score = (
        np.tile(overall, (len(counts), 1))
        if layout.probability is None
        else layout.by_assignment(layout.probability)
    )
    source = "The stated assignment probability" * bool(np.ptp(score, axis=0).any())
    probability = tuple(overall if source else score[0]) if layout.randomized else None
    ids, noun, plural = comparison_groups(layout)
    if ids is None:
        return Comparison(probability, score, source)

    groups, complete, name = (
        layout.by_assignment(ids.codes),
        layout.has_every_arm(ids),
        shown(id_name(ids.names)),
    )
    shares = sum_by(groups, members * counts[:, None]) / sum_by(groups, counts)[:, None]
    units, found, texts = "rows" if layout.individual else "clusters", shares[complete], []
    share = f"share of exposed {units}" if len(arms) == 2 else f"share of {units} in each arm"
    notes = [] if complete.all() or (source and layout.blocks) else [_lack_an_arm(ids, shares, arms, layout)]
    if source and complete.all():
        score, given = _calibrated(score, members, counts, groups), score
        if np.abs(score - given).max() > SAME:
            source += f", rescaled in each {noun},"
            texts.append(
                f"Arms are compared within the {plural} of {name}, by rescaling their probabilities."
            )
    elif not source and len(found) and np.ptp(found, axis=0).max() > 1e-12:
        span = f", from {found[:, 0].min():.3g} to {found[:, 0].max():.3g}" * (len(arms) == 2)
        texts.append(
            f"The {share} differs between the {plural} of {name}{span}. Each {noun}'s share is its design "
            f"score, so arms are compared within {plural}."
            + f" The shares replace assignment_probability={written(score[0])}."
            * stated
        )
        score, source = np.where(complete[:, None], shares, overall)[groups], f"Each {noun}'s {share}"
    elif not source and complete[groups].mean() > 0.5:
        if stated and np.abs(score[0] - found[0]).max() >= SAME:
            probability = tuple(found[0])
            texts.append(
                f"In the {plural} of {name}, the {share} is {written(found[0])}. That replaces "
                f"assignment_probability={written(score[0])}."
            )
        score = np.tile(found[0], (len(counts), 1))
    if layout.periods and not complete.all():  # blocks that lack an arm would let a trend in
        score = _calibrated(score, members, counts, layout.by_assignment(layout.periods.codes))
        source = source or f"Each period's {share}" * bool(np.ptp(score, axis=0).max() > 1e-12)
    notes += [_NOT_WITHIN_BLOCKS] * bool(layout.blocks and not lies_within(ids.codes, layout.blocks.codes))
    return Comparison(probability, score, source, (*map(Note, texts), *notes), groups)


def _calibrated(score: Array, members: Array, counts: Array, groups: Array) -> Array:
    """Rescale the scores so that each arm's inverse-probability weights add up to the size of its group.

    The weighted mean of an arm is then Hájek's in each group, post-stratified by the groups.
    """
    return score * group_means(groups, members / score, counts)


def _lack_an_arm(groups: Ids, shares: Array, arms: Arms, layout: Layout) -> Note:
    """Refuse strata that lack an arm, and warn of such blocks."""
    names, column = groups.names[lacking := shares.min(axis=1) == 0], shown(id_name(groups.names))
    if layout.strata:
        raise InputError(
            f"The stratum {shown(names[0])} of {column} has nobody in the arm "
            f"{shown(arms.names[shares[lacking][0].argmin()])}; {len(names):,} of {len(lacking):,} strata "
            "lack an arm. Arms are compared within strata, so merge these with others, or leave their rows "
            "out."
        )
    lack = "Only one arm is found in" if len(arms) == 2 else "An arm is absent from"
    return warning(
        f"{lack} {counted(len(names), 'block')} of {column} ({listed(names)}). They stay in the analysis "
        "with the whole study's shares, but have no comparison of their own, so what sets them apart is not "
        "removed from the estimate. If whole blocks were assigned to an arm, they are the clusters."
    )
