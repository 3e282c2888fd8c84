"""Read the allocations that a constrained randomization allowed."""

import re
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from superlearner_h._reading import as_frame, is_frame, read_ids
from superlearner_h._support import InputError, counted, folded, label, listed, shown
from tmle._design.layout import Layout
from tmle._notes import Note, warning

_CHOSEN = "SchemeChosen"  # cvcrand marks the allocation that it drew
_MADE_UP = re.compile(r"(Unnamed: |V|Var|\.\.\.|X\.|_duplicated_)\d+|X?")
_NOT_AMONG = (
    "The study's own allocation is not among the allocations. List all that were allowed, with {}, and check "
    "which column is which cluster. Columns without names are taken in the sorted order of the ids, and "
    "cvcrand's SchemeChosen must mark the study's own."
)


def read_constrained(allocations: Any, layout: Layout, arms: tuple[str, ...]) -> tuple[Array, list[Note]]:
    """Return allocations × clusters, with each one's arm."""
    if layout.individual:
        raise InputError(
            "allocations gives each cluster one arm, so it does not go with an individual exposure. Leave it "
            "out."
        )
    cells, drawn, notes = _read_cells(allocations, layout.clusters.names, pd.unique(layout.clusters.codes))
    if cells.dtype == object:  # with further arms, those that give these clusters these two are kept
        codes, values = pd.factorize(cells.ravel(), use_na_sentinel=False)
        is_named = np.isin([folded(label(value)) for value in values], list(map(folded, arms)))
        if (kept := is_named[codes].reshape(cells.shape).all(axis=1)).any():
            cells, drawn = cells[kept], np.broadcast_to(drawn, len(kept))[kept]
    allowed = ~_exposed(cells, arms) * 1
    if not (drawn & (allowed == layout.by_assignment(layout.arm)).all(axis=1)).any():
        raise InputError(_NOT_AMONG.format("1 for an exposed cluster"))
    return allowed, notes


def first_exposed(exposed: Array) -> Array:
    """Return each cluster's first exposed period, or the number of periods if it has none."""
    return np.where(exposed.any(axis=1), exposed.argmax(axis=1), exposed.shape[1])


def read_sequences(
    allocations: Any, ids: pd.Index, clusters: pd.Index, starts: Array, arms: tuple[str, ...]
) -> tuple[Array, list[Note]]:
    """Return allocations × `clusters`, with the place of a cluster that has the sequence that each draws.

    `starts` is `first_exposed`. The allocations number the sequences in that order or, if one of two is never
    exposed, hold the arms.
    """
    order = np.argsort(clusters)
    cells, drawn, notes = _read_cells(allocations, ids[clusters[order]], np.arange(len(order)))
    cells, (_, examples, own) = cells[:, np.argsort(order)], np.unique(starts, True, True)
    steps = pd.to_numeric(pd.Series(cells.ravel()), errors="coerce").to_numpy(float)
    if np.isnan(steps).any() or np.isin(steps, (0, 1)).all():
        allowed = ~_exposed(cells, arms) * 1
    else:
        allowed = np.unique(steps, return_inverse=True)[1].reshape(cells.shape)
    if allowed.max() >= len(examples) or not (drawn & (allowed == own).all(axis=1)).any():
        raise InputError(_NOT_AMONG.format("the sequences numbered 1, 2, … from the first to be exposed"))
    return examples[allowed], notes


def _read_cells(allocations: Any, ids: pd.Index, appearance: Array) -> tuple[Array, Array | bool, list[Note]]:
    """Return allocations × `ids`, a mask of those that may be the study's own, and notes."""
    frame, notes = as_frame(allocations), []
    drawn = frame[_CHOSEN].to_numpy() == 1 if _CHOSEN in frame else True
    if is_frame(allocations) and not _has_no_names(frame.columns, ids):
        positions = _by_name(frame.columns, ids)
        if len(spare := frame.columns.delete(positions)):
            notes.append(Note(f"These columns of the allocations are no clusters: {listed(spare)}."))
    elif (frame := frame.drop(columns=_CHOSEN, errors="ignore")).shape[1] != len(ids):
        raise InputError(
            f"allocations has {counted(frame.shape[1], 'column')} for {len(ids):,} clusters. Give one "
            "row per allocation and one column per cluster."
        )
    else:
        positions = _sorted_positions(ids)
        if (np.diff(positions[appearance]) < 0).any():
            text = (
                "The allocations' columns were taken in the sorted order of the cluster ids, which is not "
                "their order in the data. To be sure, pass a data frame whose columns are the ids."
            )
            notes.append(warning(text))
    return frame.iloc[:, positions].to_numpy(), drawn, notes


def _has_no_names(columns: pd.Index, ids: pd.Index) -> bool:
    """Spot the names that R and pandas make up, as for the file that cvcrand saves."""
    names = [str(each) for each in columns if each != _CHOSEN]
    return all(map(_MADE_UP.fullmatch, names)) and not set(map(label, ids)) <= set(names)


def _by_name(columns: pd.Index, ids: pd.Index) -> Array:
    """Find each id's column. In a file, the parts of a combined id are joined by commas."""
    names = [",".join(map(label, each)) if isinstance(each, tuple) else each for each in (*ids, *columns)]
    wanted, given = np.split(read_ids(pd.Series(names, dtype=object)).codes, [len(ids)])
    if repeated := list(columns[pd.Index(given).duplicated() & np.isin(given, wanted)]):
        raise InputError(f"The allocations have two columns for cluster {listed(repeated)}. Keep one.")
    if len(absent := ids[~np.isin(wanted, given)]):
        raise InputError(
            f"The allocations have no column for cluster {listed(absent)}. Give one row per allocation, "
            "under a header of cluster ids."
        )
    position = {code: index for index, code in enumerate(given)}
    return np.array([position[code] for code in wanted])


def _sorted_positions(ids: pd.Index) -> Array:
    """Rank the ids, as numbers if they were read as text but all are."""
    numbers = pd.to_numeric(pd.Series(list(ids), dtype=object), errors="coerce") if ids.nlevels == 1 else None
    if numbers is None or numbers.isna().any():
        return np.arange(len(ids))
    return np.argsort(np.argsort(numbers.to_numpy(), kind="stable"))


def _exposed(cells: Array, names: tuple[str, ...]) -> Array:
    """Accept the arms' own levels, or else 1 and 0."""
    codes, values = pd.factorize(cells.ravel(), use_na_sentinel=False)
    found = [folded(label(value)) for value in values]
    for treated, control in (names, ("1", "0"), ("true", "false")):
        if set(found) <= {folded(treated), folded(control)}:
            return (np.array(found) == folded(treated))[codes].reshape(cells.shape)
    raise InputError(
        f"The allocations hold {listed(values)}. Write {shown(names[0])} and {shown(names[1])}, "
        "or 1 for an exposed cluster and 0 for the others."
    )
