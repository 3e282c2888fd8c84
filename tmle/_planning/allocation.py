"""`allocate`: randomize clusters, simply, within strata or pairs, or under a constraint on their balance."""

import hashlib
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._support import (
    InputError,
    as_names,
    bullets,
    check_count,
    columns,
    counted,
    label,
    listed,
    number,
    shown,
    warn,
)

from .candidates import Labels, count_allocations, deal, imbalance, list_allocations, shares_together
from .matching import match_pairs, whitened
from .settings import check_number
from .tables import number_groups, read_columns

# How many allocations are scored, and how many are listed when there is no constraint.
_SCORED, _LISTED, _MOST_CELLS = 100_000, 10_000, 50_000_000
_MOST_LABELS, _MOST_LEVELS = 100, 50
# A test at 5% needs 40 allocations, and has little power until there are several times as many.
_FEW_ALLOCATIONS = 100
# Two clusters are tied if they are together, or apart, under this share as often as without the constraint.
_SELDOM, _MOST_COMPARED = 0.2, 500


@dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """A trial's randomization.

    Attributes:
        assignment: Each cluster's arm or, in a stepped wedge, its sequence: its first exposed period, where
            period 0 comes before any exposure.
        allocations: The allowed allocations × clusters, as `randomization_test` takes them: the arm or the
            sequence or, with the default arms, 1 for treated. The assignment was drawn from these.
        balance: The mean of each covariate in each arm, and the largest standardized difference.
        pairs: Each cluster's pair, if they were matched.
        random_state: The seed.
        checksum: The SHA-256 of the clusters' ids, strata and covariates.
        notes: How the allocation was made.
        warnings: The notes that cast doubt on it.
    """

    assignment: pd.Series
    allocations: pd.DataFrame
    balance: pd.DataFrame
    pairs: pd.Series | None
    random_state: int
    checksum: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        counts = self.assignment.value_counts().reindex(self.balance.columns[:-1], fill_value=0)
        rows = [
            [str(self.assignment.name), *map(label, self.balance.columns)],
            ["clusters", *map(str, counts), ""],
        ]
        rows += [[str(name), *map(number, row)] for name, row in self.balance.iterrows()]
        marked = (f"Warning: {note}" if note in self.warnings else note for note in self.notes)
        heading = f"Seed: {self.random_state}\nSHA-256 of the clusters' table: {self.checksum}"
        return "\n\n".join([heading, columns(rows), bullets(marked)])


def allocate(
    data: Any,
    *,
    cluster: Hashable | Sequence[Hashable],
    arms: Sequence[Any] | Mapping[Any, int] = ("control", "treated"),
    balance: Sequence[Hashable] = (),
    strata: Hashable | Sequence[Hashable] | None = None,
    keep: float = 0.1,
    random_state: int,
    match: Sequence[Hashable] = (),
    steps: int | None = None,
) -> Allocation:
    """Randomize clusters to arms, or to the sequences of a stepped wedge.

    Args:
        data: A table with a row for each cluster or for each person, whose values are then averaged.
        cluster: The column of cluster ids, or a list of columns whose combination is the id.
        arms: Their names, with the control first. For unequal arms, a dict of whole numbers, such as
            `{"control": 2, "treated": 1}`.
        balance: The covariates of a constrained randomization. It scores all allocations, or 100,000 random
            ones, and draws one of the best-balanced.
        strata: The column, or columns, within which arms are shared out. Existing pairs are strata of two.
        keep: The share of the allocations that the constraint keeps. Ties with the last are kept too.
        random_state: The seed. Choose it before you see any allocation, and record it.
        match: The covariates on which clusters are first matched in pairs, within any strata.
        steps: The number of sequences of a stepped wedge, in place of `arms`.

    Returns:
        A record with each cluster's arm, or its first exposed period, as `assignment`; the allowed
            `allocations`, as `randomization_test` takes them; the `balance` of the covariates; any `pairs`;
            the `random_state` and the input's `checksum`; and `notes` and `warnings`.
    """
    check_count("random_state", random_state, 0)
    check_number("keep", keep, 0, 1, may_equal="high")
    names, cycle = _read_arms(arms, steps)
    balance, match, grouping = as_names(balance), as_names(match), [] if strata is None else as_names(strata)
    roles = {"the cluster id": as_names(cluster), "the strata": grouping, "a covariate": [*balance, *match]}
    frame = read_columns(data, roles)
    codes, ids = number_groups(frame, cluster, "cluster id")
    means = {name: _cluster_means(frame[name], codes, ids) for name in dict.fromkeys([*balance, *match])}
    table = pd.concat([pd.DataFrame(index=ids), *means.values()], axis=1)
    groups = _read_strata(frame, grouping, codes, ids)
    checksum = hashlib.sha256(
        table.set_index(groups, append=True).to_csv(float_format="%.10g", lineterminator="\n").encode()
    ).hexdigest()
    notes = ["Each cluster's covariates are the means of its rows."] * (len(frame) > len(ids) and bool(means))
    if len(ids) < len(names) or (match and (len(cycle) != 2 or steps)):
        raise InputError(
            "Matched pairs need two arms of equal size. For other designs, use strata or balance."
            if len(ids) >= len(names)
            else f"{counted(len(ids), 'cluster')} are too few to share out among {len(names)}."
        )
    if match:
        groups = _pairs(_standardized([means[name] for name in match], match), groups, ids)

    rng, members = (
        np.random.default_rng(random_state),
        np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1]),
    )
    labels = np.empty(len(ids), dtype=np.int8)
    labels[np.concatenate([members[each] for each in rng.permutation(len(members))])] = deal(
        cycle, len(ids), rng
    )
    most = max(min(_SCORED if balance else _LISTED, _MOST_CELLS // len(ids)), 1000)
    candidates = allowed = list_allocations(labels, members, most, rng)
    if balance:
        scores = imbalance(
            candidates, _standardized([means[name] for name in balance], balance), steps is not None
        )
        limit = np.sort(scores)[math.ceil(keep * len(scores) - 1e-9) - 1]
        allowed = candidates[scores <= limit + 1e-9 * scores.mean()]
    drawn = allowed[rng.integers(len(allowed))]

    notes += _describe(
        count_allocations(labels, members), len(candidates), len(allowed), balance, match, grouping
    )
    doubts = _doubts(candidates, allowed, [labels[each] for each in members], len(names), ids, steps)
    for message in doubts:
        warn(message)
    return Allocation(
        pd.Series(names[drawn], ids, name="sequence" if steps else "arm"),
        pd.DataFrame(
            allowed if list(names) == ["control", "treated"] else names.to_numpy()[allowed],
            columns=ids.to_flat_index(),
        ),
        _balance_table(table, drawn, names),
        pd.Series(groups + 1, ids, name="pair") if match else None,
        int(random_state),
        checksum,
        (*doubts, *notes),
        tuple(doubts),
    )


def _read_arms(arms: Any, steps: int | None) -> tuple[pd.Index, list[int]]:
    """Return the labels' names, and the shortest list of labels that has their shares."""
    if steps is not None:
        check_count("steps", steps, 2)
        if len(arms) != 2 or (isinstance(arms, Mapping) and len(set(arms.values())) > 1):
            raise InputError("A stepped wedge has sequences of equal size in place of arms. Leave out arms.")
        arms = range(1, steps + 1)
    parts = (
        dict(arms)
        if isinstance(arms, Mapping)
        else {name: as_names(arms).count(name) for name in as_names(arms)}
    )
    if not 2 <= len(parts) <= _MOST_LABELS:
        raise InputError(f"There must be 2 to {_MOST_LABELS} arms, such as ('control', 'treated'), or steps.")
    for name, part in parts.items():
        check_count(f"The part of the arm {shown(name)}", part, 1)
    common = math.gcd(*parts.values())
    return pd.Index(list(parts)), [
        place for place, part in enumerate(parts.values()) for _ in range(part // common)
    ]


def _cluster_means(series: pd.Series, codes: Any, ids: pd.Index) -> pd.DataFrame:
    """Average a quantity, or each level's indicator, over the rows of a cluster that have it."""
    numbers = (
        (series - series.min()).dt.days
        if series.dtype.kind == "M"
        else pd.to_numeric(series.astype(object), errors="coerce")
    )
    if not isinstance(series.dtype, pd.CategoricalDtype) and numbers.count() == series.count():
        values = numbers.astype(float).replace([np.inf, -np.inf], np.nan).to_frame()
    else:
        levels = series.astype(object).map(label, na_action="ignore")
        if levels.nunique() > _MOST_LEVELS:
            raise InputError(
                f"The covariate {shown(series.name)} has {levels.nunique():,} levels "
                f"({listed(levels.dropna().unique(), 3)}). Give a quantity as numbers, or join the levels "
                "into fewer."
            )
        values = pd.get_dummies(levels, prefix=str(series.name), prefix_sep=" = ", dtype=float)
        values[series.isna().to_numpy()] = np.nan
    means = values.groupby(codes).mean().set_axis(ids)
    if (absent := means.isna().all(axis=1)).any():
        raise InputError(
            f"The covariate {shown(series.name)} is missing for the cluster {listed(ids[absent])}. Fill it "
            "in, or leave the covariate out."
        )
    return means


def _standardized(means: list[pd.DataFrame], names: list[Hashable]) -> Any:
    """Give each covariate a total variance of 1, however many its levels."""
    parts = [each.to_numpy() - each.to_numpy().mean(axis=0) for each in means]
    for name, part, each in zip(names, parts, means, strict=True):
        if not np.abs(part).max() > 1e-12 * each.abs().max(axis=None):
            raise InputError(f"The covariate {shown(name)} is the same in every cluster. Leave it out.")
    return np.hstack([part / np.sqrt(part.var(axis=0).sum()) for part in parts])


def _read_strata(frame: pd.DataFrame, names: list[Hashable], codes: Any, ids: pd.Index) -> Any:
    groups = np.zeros(len(ids), dtype=int)
    if names:
        groups[codes] = by_row = number_groups(frame, names, "stratum")[0]
        if (differs := groups[codes] != by_row).any():
            raise InputError(
                f"The stratum {listed(names)} varies within the cluster {shown(ids[codes[differs][0]])}. "
                "Correct those rows or, if ids restart in each stratum, give both columns as the cluster "
                "id."
            )
    return groups


def _pairs(values: Any, strata: Any, ids: pd.Index) -> Any:
    points, firsts = whitened(values), np.empty(len(ids), dtype=int)
    for members in (np.flatnonzero(strata == each) for each in range(strata.max() + 1)):
        if len(members) % 2:
            where = f"The stratum of the cluster {shown(ids[members[0]])}" if strata.any() else "The table"
            raise InputError(
                f"{where} has {counted(len(members), 'cluster')}, and pairs need an even number. Leave one "
                "out, or use balance in place of match."
            )
        firsts[members] = members[match_pairs(points[members])]
    return np.unique(firsts, return_inverse=True)[1]


def _balance_table(table: pd.DataFrame, drawn: Labels, names: pd.Index) -> pd.DataFrame:
    means = table.groupby(drawn).mean().reindex(range(len(names))).T.set_axis(names, axis=1)
    gaps = means.iloc[:, 1:].sub(means.iloc[:, 0], axis=0).div(table.std(), axis=0).to_numpy(float)
    largest = gaps[np.arange(len(gaps)), np.abs(np.nan_to_num(gaps)).argmax(axis=1)]
    return means.assign(standardized_difference=largest).rename_axis("covariate")


def _describe(
    possible: int, scored: int, kept: int, balance: list[Any], match: list[Any], strata: list[Any]
) -> list[str]:
    """Say how the allocation was made, and what its analysis must be told."""
    count = f"{possible:,}" if possible < 10**12 else f"over 10^{int(math.log10(possible))}"
    within = " within pairs" if match else f" within the strata of {listed(strata)}" * bool(strata)
    listing = "All were listed" if scored == possible else f"{scored:,} were drawn at random"
    notes = [f"Clusters were matched in pairs on {listed(match, 20)}, by Mahalanobis distance."] * bool(match)
    chosen = f"The {kept:,} that best balance {listed(balance, 20)} were kept, and one" if balance else "One"
    notes.append(
        f"With these numbers in each arm{within}, there are {count} allocations. {listing}. {chosen} of "
        "them was drawn."
    )
    if match or strata:
        notes.append(f"In the analysis, give the {'pairs as block=' if match else 'strata as strata='}.")
    if balance:
        notes.append(
            "In the analysis, adjust for the balanced covariates, and give a randomization test the "
            "allocations."
        )
    return notes


def _doubts(
    candidates: Labels, allowed: Labels, strata: list[Labels], arms: int, ids: pd.Index, steps: int | None
) -> list[str]:
    doubts, is_constrained = [], len(allowed) < len(candidates)
    if len(allowed) < _FEW_ALLOCATIONS:
        remedy = "Raise keep" if is_constrained else "Add clusters, or use fewer strata"
        doubts.append(
            f"Only {counted(len(allowed), 'allocation')} can be drawn, which is too few for a randomization "
            "test to have its power: with equal arms, no two-sided p-value is below "
            f"{min(2 / len(allowed), 1):.2g}. {remedy}."
        )
    if not steps and (lacking := sum(len(set(each)) < arms for each in strata)):
        doubts.append(
            f"{lacking:,} of the strata lack an arm, and the analysis compares arms within strata. Join them "
            "with others."
        )
    seldom = [
        (allowed == each).mean(axis=0) < _SELDOM * (candidates == each).mean(axis=0) for each in range(arms)
    ]
    if len(stuck := ids[np.any(seldom, axis=0)]):
        doubts.append(
            f"The constraint nearly always keeps the cluster {listed(stuck)} out of some arm or sequence, "
            "so it is hardly randomized. Raise keep, or balance an extreme covariate by its rank."
        )
    if is_constrained and len(ids) <= _MOST_COMPARED:
        usual, found = (
            shares_together(candidates[:: 1 + len(candidates) // 20_000]),
            shares_together(allowed[:20_000]),
        )
        for word, tied in (
            ("in the same arm", 1 - found < _SELDOM * (1 - usual)),
            ("apart", found < _SELDOM * usual),
        ):
            if len(pairs := np.argwhere(np.triu(tied, 1))):
                named = "; ".join(f"{shown(ids[one])} and {shown(ids[other])}" for one, other in pairs[:4])
                doubts.append(
                    f"The constraint keeps {counted(len(pairs), 'pair')} of clusters nearly always {word} "
                    f"({named}), so they are not randomized independently. Raise keep, or balance fewer "
                    "covariates."
                )
    return doubts
