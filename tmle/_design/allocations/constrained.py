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


def read_constrained(allocations: Any, layout: Layout, arms: tuple[str, ...]) -> tuple[Array, list[Note]]:
    """Return allocations × clusters, with each one's arm."""
    if layout.periods or layout.individual:
        raise InputError(
            "allocations gives each cluster one arm, so it does not go with periods or an individual "
            "exposure. Leave it out."
        )
    frame, ids, notes = as_frame(allocations), layout.clusters.names, []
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
        if (np.diff(positions[pd.unique(layout.clusters.codes)]) < 0).any():
            text = (
                "The allocations' columns were taken in the sorted order of the cluster ids, which is not "
                "their order in the data. To be sure, pass a data frame whose columns are the ids."
            )
            notes.append(warning(text))
    allowed = ~_exposed(frame.iloc[:, positions].to_numpy(), arms) * 1
    if not (drawn & (allowed == layout.by_assignment(layout.arm)).all(axis=1)).any():
        raise InputError(
            "The study's own allocation is not among the allocations. List all that were allowed, with 1 for "
            "an exposed cluster, and check which column is which cluster. Columns without names are taken in "
            "the sorted order of the ids, and cvcrand's SchemeChosen must mark the study's own."
        )
    return allowed, notes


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
