"""Read a trial's `assignment_probability`, in any of its forms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array, as_numbers, check_complete
from superlearner_h._reading import Ids, levels_of
from superlearner_h._support import InputError, check_probability, label, listed, row_name, shown

from .arms import Arms
from .membership import check_constant
from .roles import OBSERVED, Roles

# Nearer than this, two probabilities are the same one, as the user rounded it.
SAME = 0.01


def read_probability(
    roles: Roles, arms: Arms, frame: pd.DataFrame, rows: Array, assignments: Ids
) -> Array | None:
    """Return the stated chance of each arm, as rows × arms. Only the marked `rows` are read."""
    given = roles.assignment_probability
    if not roles.has_probability:
        return None

    def read(value: Any) -> Array:
        if isinstance(value, str):
            return _read_column(frame[value][rows], assignments)
        check_probability("assignment_probability", value)
        return np.array([value], dtype=float)

    if isinstance(given, Mapping):
        unused = [] if len(roles.exposures) > 1 else levels_of(frame[roles.exposure][~rows])
        chances = _by_arm({key: read(value) for key, value in given.items()}, arms, unused)
    elif len(arms) == 2:
        chances = np.column_stack([chance := read(given), 1 - chance])
    else:
        equal = [1 / len(arms), 1 / 2] if len(roles.exposures) > 1 else [1 / len(arms)]
        if isinstance(given, str) or not np.isclose(read(given), equal, rtol=0, atol=SAME).any():
            raise InputError(
                f"assignment_probability={shown(given)} does not give the chance of each of {len(arms)} "
                f"arms. Give a dict by arm ({listed(arms.levels, 3)}), or {OBSERVED!r} for the shares as "
                "found."
            )
        chances = np.full((1, len(arms)), 1 / len(arms))
    found = np.full((len(frame), len(arms)), np.nan)
    found[rows] = chances
    return found


def written(chances: Array | tuple[float, ...], digits: int = 4) -> str:
    """Write the chance of each arm, or of two arms the first's."""
    texts = [f"{chance:.{digits}g}" for chance in chances]
    if len(texts) == 2 or len(set(texts)) == 1:
        return texts[0]
    return f"{texts[0]} ({texts[-1]} for the control)" if len(set(texts[:-1])) == 1 else ", ".join(texts)


def _read_column(series: pd.Series, assignments: Ids) -> Array:
    check_complete(series, "assignment probability")
    values = as_numbers(series, "assignment probability")
    if (outside := (values <= 0) | (values >= 1)).any():
        raise InputError(
            f"The assignment probability {shown(series.name)} is {values[outside][0]:g} at "
            f"{row_name(series, outside)}. It must lie strictly between 0 and 1: leave out clusters whose "
            "arm was certain."
        )
    codes, distinct = pd.factorize(values)
    check_constant(codes, pd.Index(distinct, name=series.name), assignments, "assignment probability")
    return values


def _by_arm(given: dict[Any, Array], arms: Arms, unused: list[Any]) -> Array:
    """Arms that are left out of the analysis may be listed. The others' chances are rescaled."""
    places, spare = {key: arms.find(key) for key in given}, set(map(label, unused))
    found = {place: given[key] for key, place in places.items() if place is not None}
    if len(found) < len(arms) or any(
        place is None and label(key) not in spare for key, place in places.items()
    ):
        raise InputError(
            f"assignment_probability names {listed(given, 20)}, and the arms are {listed(arms.levels, 20)}. "
            "Give the chance of each."
        )
    totals = np.sum(np.broadcast_arrays(*given.values()), axis=0)
    names_all = spare <= {*map(label, given), *arms.names}
    if (wrong := (totals > 1 + 3 * SAME) | (names_all & (totals < 1 - 3 * SAME))).any():
        raise InputError(f"The arms' assignment probabilities add up to {totals[wrong][0]:.3g}. Make that 1.")
    chances = np.column_stack(np.broadcast_arrays(*(found[place] for place in range(len(arms)))))
    return chances / chances.sum(axis=1, keepdims=True)
