"""Decide which ids are the same, for files and frames alike.

Ids that differ only by type, a trailing `.0`, white space or invisible characters are one. Leading zeros
and letter case keep ids apart, with a warning.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._support import InputError, counted, label, listed, shown

# Not three zeros, which can be thousands.
_TRAILING_ZEROS = re.compile(r"(?<=\d)[.,](?!000$)0+$")
_PADDING = re.compile(r" |(?<![\d.,])0+(?=\d)|(?<=\d)[.,]000$")
_COLORS = re.compile(r"\x1b\[[\d;]*m")
_LEFTOVERS = re.compile(r"</?\w+>|&\w+;|\*+|(?<=\S)[\t\r\n].*", re.DOTALL)
_EXPONENT = re.compile(r"\d[.,]\d+[Ee]\+\d\d")
# Invisible, though Unicode does not class them as format characters: joiners, fillers and variant selectors.
_BLANKS = re.compile("[\u034f\u115f\u1160\u2800\u3164\ufe00-\ufe0f\uffa0]")


@dataclass(frozen=True, eq=False)
class Ids:
    """Each row's position in the sorted `names`, or -1 if it has no id.

    `merged` maps a column to the groups of spellings that were taken for one id.
    """

    codes: np.ndarray
    names: pd.Index
    merged: dict[Hashable, list[list[Any]]]
    warnings: list[str]

    def notes(self, *, examples: bool = True) -> list[str]:
        """Say what was merged. Without `examples`, no id is named."""
        return [
            f"In {shown(column)}, spellings that differ only by type, a trailing .0, spaces or invisible "
            f"characters were merged for {counted(len(groups), 'id')}"
            f"{f' (such as {listed(groups[0], 3)})' if examples else ''}."
            for column, groups in self.merged.items()
        ]

    def take(self, rows: np.ndarray) -> "Ids":
        """Keep the marked rows, and the ids that they have."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return replace(self, codes=codes, names=self.names[used])


def id_name(ids: pd.Index) -> Hashable:
    """Name the column, or the columns, that the ids came from."""
    return ids.name if ids.nlevels == 1 else ", ".join(map(str, ids.names))


def read_ids(series: pd.Series) -> Ids:
    """Number a column's ids. Each goes by its commonest spelling."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object).infer_objects()
    codes, distinct = pd.factorize(series, sort=True)
    names = pd.Index(distinct, name=series.name)
    if names.dtype.kind in "biufmM":
        return Ids(codes, names, {}, rounding_warnings(names))
    counts, values = np.bincount(codes + 1)[1:], names.tolist()
    keys = [_key(value) for value in values]
    owners = np.array([index if key else -1 for index, key in enumerate([*keys, ""])])
    groups = _same_ids(keys)
    for group in groups:
        owners[group] = max(group, key=lambda index: (counts[index], -len(str(values[index]))))
    kept = np.unique(owners)[1:]
    warnings = _lookalike_warnings(series.name, {keys[index]: values[index] for index in kept})
    warnings += rounding_warnings(pd.Index([keys[index] for index in kept], dtype=object, name=series.name))
    merged = {series.name: [[values[index] for index in group] for group in groups]} if groups else {}
    return Ids(np.where(owners < 0, -1, np.searchsorted(kept, owners))[codes], names[kept], merged, warnings)


def combine_ids(parts: Sequence[Ids]) -> Ids:
    """Make one id of the combination of several."""
    if len(parts) == 1:
        return parts[0]
    codes = np.zeros(len(parts[0].codes), dtype=np.int64)
    for part in parts:
        _, first, codes = np.unique(
            codes * len(part.names) + part.codes, return_index=True, return_inverse=True
        )
    return Ids(
        codes,
        pd.MultiIndex.from_arrays([part.names[part.codes[first]] for part in parts]),
        {column: groups for part in parts for column, groups in part.merged.items()},
        [warning for part in parts for warning in part.warnings],
    )


def locate_ids(known: pd.Index, wanted: pd.Index) -> tuple[np.ndarray, list[str]]:
    """Return the position of each wanted id among the known ones, or -1, and warnings of near misses."""
    if not len(known):
        return np.full(len(wanted), -1), []
    if known.nlevels != wanted.nlevels:
        raise InputError(
            f"The known ids have {counted(known.nlevels, 'part')}, and these have {wanted.nlevels}. Give the "
            "clusters as they were given in training."
        )
    places = known.get_indexer(wanted) if _kinds(known) == _kinds(wanted) else np.full(len(wanted), -1)
    if (places >= 0).all() or (_kinds(known) == _kinds(wanted) and set(_kinds(known)) == {"i"}):
        return places, []
    parts = [
        read_ids(
            pd.Series(
                [*known.get_level_values(part), *wanted.get_level_values(part)], dtype=object, name=name
            )
        )
        for part, name in enumerate(wanted.names)
    ]
    both = combine_ids(parts)
    positions = np.full(len(both.names), -1)
    positions[both.codes[: len(known)]] = np.arange(len(known))
    places = np.where(places >= 0, places, positions[both.codes[len(known) :]])
    return places, both.warnings if (places < 0).any() else []


def _kinds(ids: pd.Index) -> list[str]:
    return [level.dtype.kind for level in getattr(ids, "levels", [ids])]


def _key(value: Any) -> str:
    """Reduce an id to its visible characters, with single spaces between its words."""
    text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else label(value)
    if text.isascii() and text.isalnum():
        return text
    visible = (
        each
        for each in _COLORS.sub("", text)
        if each.isspace() or unicodedata.category(each) not in ("Cc", "Cf")
    )
    words = unicodedata.normalize("NFC", _BLANKS.sub("", "".join(visible))).split()
    return _TRAILING_ZEROS.sub("", " ".join(words))


def _same_ids(keys: list[str]) -> list[list[int]]:
    """Group the spellings of one id. A space may be absent, but not moved: `1 11` is not `11 1`."""
    groups = []
    for group in _repeats([key.replace(" ", "") for key in keys]):
        breaks = sorted(
            (set(np.cumsum([len(word) for word in keys[index].split()])) for index in group), key=len
        )
        if all(fewer <= more for fewer, more in pairwise(breaks)):
            groups.append(group)
        else:
            groups += [
                [group[index] for index in same] for same in _repeats([keys[index] for index in group])
            ]
    return groups


def _repeats(keys: list[str]) -> list[list[int]]:
    """List the positions of each key that occurs more than once."""
    if len(set(keys)) == len(keys):
        return []
    positions = defaultdict(list)
    for index, key in enumerate(keys):
        positions[key].append(index)
    return [group for key, group in positions.items() if key and len(group) > 1]


def _lookalike_warnings(column: Hashable, by_key: dict[str, Any]) -> list[str]:
    keys = []
    for key, value in by_key.items():
        bare = _key(_LEFTOVERS.sub("", value)) if isinstance(value, str) and _LEFTOVERS.search(value) else key
        keys.append(_PADDING.sub("", (bare if bare in by_key else key).casefold()))
    values = list(by_key.values())
    if not (alike := [values[index] for group in _repeats(keys) for index in group]):
        return []
    return [
        f"In {shown(column)}, ids that differ only in letter case, leading zeros, the place of a space or "
        f"stray text around them are kept apart: {listed(alike, 4)}. If they are the same, write them alike."
    ]


def rounding_warnings(ids: pd.Index) -> list[str]:
    """Point out distinct ids that were stored with too few digits, which merges neighbors."""
    numbers = ids.to_numpy()
    if ids.dtype == object:
        if rounded := [text for text in numbers if "+" in text and _EXPONENT.fullmatch(text)]:
            return [_rounded(ids.name, rounded[0], "a spreadsheet")]
        numbers = np.array(
            [int(text) for text in numbers if text.isdecimal() and 7 < len(text) < 30], dtype=object
        )
    elif numbers.dtype.kind not in "iuf":
        return []
    whole = [int(each) for each in numbers[(np.abs(numbers) >= 2**24) & (np.abs(numbers) < 1e30)][:200]]
    for dtype, digits, culprit in (
        (np.float32, 24, "single precision"),
        (np.float64, 53, "double precision"),
    ):
        lost = {each: abs(each).bit_length() - digits for each in whole if abs(each) >= 2**digits}
        # Once converted, they show only as a run of multiples of a power of 2. Round numbers are such too.
        telltale = sum(lost.values()) >= 20 and all(each % 2**bits == 0 for each, bits in lost.items())
        if lost and (numbers.dtype == dtype or (telltale and any(each % 5 for each in lost))):
            return [_rounded(ids.name, next(iter(lost)), culprit)]
    return []


def _rounded(column: Hashable, example: object, culprit: str) -> str:
    return (
        f"In {shown(column)}, {culprit} has rounded long ids, as in {shown(str(example))}, which may have "
        "merged some. Export them from their source as text."
    )
