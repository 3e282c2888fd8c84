"""Read a study's arms, and say which of them are compared."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Column, check_complete
from superlearner_h._reading import evident_level, find_level, holds_numbers, levels_of
from superlearner_h._support import InputError, as_names, label, listed, shown

from .membership import id_labels
from .roles import Roles

_MOST_ARMS = 20
ROW_PER_EVENT = (
    "If it is written once for several rows, as in REDCap's export with a row per event or under merged "
    "cells, copy it to the others, as with data.groupby('record_id')[column].transform('first'). Then keep "
    "the rows of the event at which the outcome was measured."
)


@dataclass(frozen=True, eq=False)
class Comparison:
    """`signs` times the means of `sides`, each of which averages some arms.

    A sentence says "With `words`, `subject` is higher". Without a `subject`, that is the outcome's mean.
    """

    key: Hashable
    sides: Array
    signs: tuple[int, ...]
    words: str
    subject: str = ""


@dataclass(frozen=True, eq=False)
class Arms:
    """The arms, with the control last. `levels` has the user's values, and `names` the same as text.

    An outcome learner sees arm k as the encoded `columns` with the values `codes[k]`.
    """

    levels: pd.Index
    names: tuple[str, ...]
    comparisons: tuple[Comparison, ...]
    columns: tuple[Column, ...]
    codes: Array
    words: str

    def __len__(self) -> int:
        return len(self.names)

    @property
    def titles(self) -> list[str]:
        """What tables call them."""
        return ["treated", "control"] if len(self) == 2 else list(self.names)

    def find(self, wanted: Any) -> int | None:
        """Return the place of the arm that the user means: by its level, its name or its title."""
        parts = wanted if isinstance(wanted, tuple) else (wanted,)
        for known in (id_labels(self.levels, ","), self.names, self.titles):
            if (text := ",".join(map(label, parts))) in known:
                return known.index(text)
        return next((place for place, level in enumerate(self.levels) if level == wanted), None)

    def tally(self, counts: Sequence[Any]) -> str:
        """Write a count for each arm."""
        return ", ".join(
            f"{count} {title}" if len(self) == 2 else f"{count} in {shown(title)}"
            for count, title in zip(counts, self.titles, strict=True)
        )


def read_arms(frame: pd.DataFrame, roles: Roles) -> tuple[Arms, Array]:
    """Also return each row's arm. Levels that were not asked for are numbered after the arms."""
    labels = frame.attrs.get("value_labels", {})
    if len(roles.exposures) == 2:
        return _read_factorial(frame, roles, labels)
    series, labels = frame[roles.exposures[0]], labels.get(roles.exposures[0], {})
    series, treated, control = _join_levels(series, roles.treated, roles.control, labels)
    levels = _choose_levels(series, treated, control, labels)
    names, sides = tuple(map(label, levels)), np.eye(len(levels))
    comparisons = tuple(
        Comparison(
            level, sides[[place, -1]], (1, -1), f"{series.name} = {names[place]} rather than {names[-1]}"
        )
        for place, level in enumerate(levels[:-1])
    )
    compared = names[0] if len(levels) == 2 else f"each of {len(levels) - 1} arms"
    arms = Arms(
        pd.Index(levels, name=series.name),
        names,
        comparisons,
        (Column.of_levels(series, (names[-1], *names[:-1]), 0),),
        sides[:, :-1],
        f"{series.name} ({compared} vs {names[-1]})",
    )
    return arms, _places(series, levels)


def _join_levels(series: pd.Series, treated: Any, control: Any, labels: Mapping[Any, str]) -> tuple[Any, ...]:
    """Make one arm of several treated levels, or of several controls, unless they face a single control."""
    if len(as_names(control)) < 2 and (control is not None or len(as_names(treated)) < 2):
        return series, treated, control
    sides = [
        [] if given is None else [find_level(series, each, name, labels) for each in as_names(given)]
        for name, given in (("treated", treated), ("control", control))
    ]
    rest = [level for level in _in_order(series) if level not in sides[0] + sides[1]]
    if both := [level for level in sides[0] if level in sides[1]]:
        raise InputError(f"{listed(both)} is given as treated and as the control. Name it once.")
    if not all(sides := [list(dict.fromkeys(side)) or rest for side in sides]):
        raise InputError(
            f"Every level of {shown(series.name)} is given for one arm. Leave some for the other."
        )
    names = [" or ".join(map(label, side)) for side in sides]
    joined = {level: name for side, name in zip(sides, names, strict=True) for level in side}
    return series.astype(object).map(lambda level: joined.get(level, level)), *names


def _places(series: pd.Series, levels: list[Any]) -> Array:
    places = np.select([(series == level).to_numpy(dtype=bool) for level in levels], range(len(levels)), -1)
    if (others := places < 0).any():
        places[others] = len(levels) + pd.factorize(series[others].map(label).astype(str), sort=True)[0]
    return places


def _choose_levels(series: pd.Series, treated: Any, control: Any, labels: Mapping[Any, str]) -> list[Any]:
    """Return the levels to analyze, with the control last."""
    many = series.isna().mean() > 0.25
    check_complete(series, "exposure", ROW_PER_EVENT if many else "Fill them in or drop those rows.")
    levels, name = _in_order(series), shown(series.name)
    if len(set(map(label, levels))) < max(len(levels), 2):
        remedy = "Write each level in one way." if len(levels) > 1 else "Both arms are needed."
        raise InputError(
            f"The exposure {name} must have at least two levels, and has {len(levels)}: {listed(levels)}. "
            f"{remedy}"
        )
    if control is None and len(levels) > 2:
        raise InputError(
            f"The exposure {name} has {len(levels)} levels: {listed(levels)}. Name the reference arm with "
            "control= (--control), to compare each of the others with it. Add treated= for one of them "
            "alone. To join levels into one arm against the rest, list them as treated=, with no control."
        )
    chosen = (
        [] if treated is None else [find_level(series, each, "treated", labels) for each in as_names(treated)]
    )
    if control is not None:
        reference = find_level(series, control, "control", labels)
    else:
        chosen = chosen or [evident_level(series, "treated", "is exposed", labels)]
        reference = next(level for level in levels if level != chosen[0])
    if reference in chosen:
        raise InputError(
            f"{shown(reference)} is given as treated and as the control. Name two levels of {name}."
        )
    chosen = list(dict.fromkeys(chosen)) or [level for level in levels if level != reference]
    if len(chosen) >= _MOST_ARMS:
        raise InputError(
            f"The exposure {name} has {len(chosen) + 1} levels, and a study at most {_MOST_ARMS} arms. Group "
            "a quantity into bands."
        )
    return [*chosen, reference]


def _in_order(series: pd.Series) -> list[Any]:
    levels = levels_of(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return [level for level in series.cat.categories if level in levels]
    return sorted(levels, key=None if holds_numbers(series) else lambda level: label(level).casefold())


def _read_factorial(frame: pd.DataFrame, roles: Roles, labels: Mapping[Any, Any]) -> tuple[Arms, Array]:
    """The arms are: both factors, the first alone, the second alone, and neither."""
    factors, pairs = roles.exposures, []
    for name, treated, control in zip(
        factors,
        _by_factor(roles.treated, factors, "treated"),
        _by_factor(roles.control, factors, "control"),
        strict=True,
    ):
        if len(levels := levels_of(frame[name])) > 2:
            raise InputError(
                f"Each column of a factorial must have two levels, and {shown(name)} has {len(levels)}: "
                f"{listed(levels)}. Join the two columns into one exposure, and name its control."
            )
        pairs.append(_choose_levels(frame[name], treated, control, labels.get(name, {})))
    has = np.array(list(product((1.0, 0.0), repeat=2)))
    both, texts = ":".join(map(str, factors)), [tuple(map(label, pair)) for pair in pairs]
    words = [f"{name} = {on} rather than {off}" for name, (on, off) in zip(factors, texts, strict=True)]
    main_effects = [
        Comparison(name, np.array([column, 1 - column]) / 2, (1, -1), text)
        for name, column, text in zip(factors, has.T, words, strict=True)
    ]
    columns = [
        Column.of_levels(frame[name], text[::-1], 0) for name, text in zip(factors, texts, strict=True)
    ]
    arms = Arms(
        pd.MultiIndex.from_product(pairs, names=factors),
        tuple(f"{factors[0]}={first}, {factors[1]}={second}" for first, second in product(*texts)),
        (*main_effects, Comparison(both, np.eye(4), (1, -1, -1, 1), words[1], f"the effect of {factors[0]}")),
        (*columns, Column(both, None, 0)),
        np.column_stack([has, has.prod(axis=1)]),
        " and ".join(f"{name} ({on} vs {off})" for name, (on, off) in zip(factors, texts, strict=True)),
    )
    first, second = (_places(frame[name], pair) for name, pair in zip(factors, pairs, strict=True))
    return arms, 2 * first + second


def _by_factor(given: Any, factors: tuple[Hashable, ...], argument: str) -> list[Any]:
    """Accept one level for both factors, one for each in turn, or a dict."""
    if isinstance(given, Mapping):
        if given.keys() <= set(factors):
            return [given.get(name) for name in factors]
    elif len(levels := as_names(given)) in (1, 2):
        return [levels[0], levels[-1]]
    raise InputError(
        f"{argument}={given!r} does not fit the factors {listed(factors)}. Give a level for each."
    )
