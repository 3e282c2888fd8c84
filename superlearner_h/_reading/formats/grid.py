"""Find the table in rows of text cells: skip titles and empty rows, and match column names."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._support import InputError, counted, folded, listed, shown

from .source import check_shape

Row = tuple[int, list[str]]
_LOOK_AHEAD = 60
_NUMBER = re.compile(r"[+−-]?[\d.,]*\d\.?([eE][+-]?\d+)?")
_NO_VALUE = {"", ".", "-", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "None"}
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal"}


@dataclass
class RawTable:
    """A file's columns before interpretation, under the names that were asked for.

    `header` lists all the file's columns. `decimal_comma_likely` is true of text with semicolons.
    `positions` has the place of each of the `frame`'s columns in a grid of cells, and `titles` its label.
    """

    name: str
    frame: pd.DataFrame
    header: list[str]
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    decimal_comma_likely: bool = False
    positions: dict[str, int] = field(default_factory=dict)
    titles: dict[str, str] = field(default_factory=dict)


def match_columns(
    name: str, header: Sequence[str], wanted: Sequence[str], everything: bool
) -> dict[str, int]:
    """Find the wanted columns, whatever their case and spaces. `age#2` is the second `age`."""
    keys, found = [folded(cell) for cell in header], {}
    for column in wanted:
        hits = [i for i, cell in enumerate(header) if cell.strip() == column.strip()]
        hits = hits or [i for i, key in enumerate(keys) if key == folded(column)]
        stem, _, copy = column.rpartition("#")
        if not hits and stem and copy.isdigit() and int(copy) > 0:
            hits = [i for i, key in enumerate(keys) if key == folded(stem)][int(copy) - 1 : int(copy)]
        if len(hits) > 1:
            raise _duplicate(name, column, hits)
        if hits:
            found[column] = hits[0]
    if not everything:
        return found
    for index, cell in enumerate(header):
        if cell.strip() and index not in found.values():
            if cell.strip() in found:
                raise _duplicate(name, cell.strip(), [found[cell.strip()], index])
            found[cell.strip()] = index
    return dict(sorted(found.items(), key=lambda item: item[1]))


def _duplicate(name: str, column: str, positions: Iterable[int]) -> InputError:
    return InputError(
        f"{name} has a duplicate header: columns {listed(index + 1 for index in positions)} are all named "
        f"{shown(column)}. Rename them, or pick one by writing {shown(f'{column}#1')} or "
        f"{shown(f'{column}#2')} where you name it (as in --covariates)."
    )


def filled(cells: Sequence[str]) -> int:
    """Count the cells that hold something."""
    return sum(bool(cell.strip()) for cell in cells)


def find_header(rows: Sequence[Row], wanted: Sequence[str]) -> tuple[int, int]:
    """Return the header's position among `rows`, and how many wanted names it holds."""
    keys = {folded(name) for name in wanted}
    counts = [filled(cells) for _, cells in rows]
    hits = [len(keys & {folded(cell) for cell in cells}) for _, cells in rows]
    usual = Counter(counts[len(counts) // 2 :]).most_common(1)[0][0]
    wide = [index for index, count in enumerate(counts) if count >= min(usual, max(2, 0.75 * usual))]
    best = max(wide, key=lambda index: hits[index]) if max(hits) < 2 else int(np.argmax(hits))
    return best, hits[best]


def tabulate(
    name: str, rows: Iterator[Row], wanted: Sequence[str], everything: bool, header_row: int | None, unit: str
) -> RawTable:
    """Collect the wanted columns, indexed by the `unit` (line or row) on which the user would find them."""
    rows = (row for row in rows if row[0] >= (header_row or 0) and "".join(row[1]).strip())
    top = list(islice(rows, _LOOK_AHEAD))
    if not top:
        raise InputError(f"{name} holds no table. Check that it was saved.")
    start = 0 if header_row else find_header(top, wanted)[0]
    (header_number, header), body = top[start], top[start + 1 :]
    check_shape(name, 1, len(header))
    notes = [f"The header is on {unit} {header_number}; the text above it was skipped."] if start else []
    if _has_row_names(header, body):
        header = ["", *header]
        notes.append("Rows have one cell more than the header, so the first is taken as R's row name.")
    _refuse_units_row(name, body, unit)
    positions = match_columns(name, header, wanted, everything)
    width = max(index for index, cell in enumerate(header) if cell.strip()) + 1
    numbers, short, repeated = [], [], 0
    parts: dict[str, list[Any]] = {column: [] for column in positions}
    warnings: list[str] = []
    remaining = _without_total(chain(body, rows), unit, warnings)
    while chunk := list(islice(remaining, max(1, 1_000_000 // len(header)))):
        kept = []
        for number, cells in chunk:
            if len(cells) > len(header) and filled(cells[len(header) :]):
                raise InputError(
                    f"{name} has {len(cells)} cells on {unit} {number}, and {len(header)} in its header. "
                    "Put quotes around a value that holds the delimiter, or give --delimiter or "
                    "--header-row."
                )
            if cells == header:
                repeated += 1
                continue
            if len(cells) < width:
                short.append(number)
            numbers.append(number)
            kept.append(cells if len(cells) >= len(header) else cells + [""] * (len(header) - len(cells)))
        for column, position in positions.items():
            codes, distinct = pd.factorize(np.array([cells[position] for cells in kept], dtype=object))
            parts[column].append(distinct[codes])  # equal cells share one string
    if not numbers:
        raise InputError(
            f"{name} has a header ({listed(header)}) and no rows. Check the export, or give --header-row."
        )
    if repeated:
        notes.append(
            f"The header is repeated {counted(repeated, 'time')} among the rows, and was skipped there."
        )
    if short:
        warnings.append(
            f"{counted(len(short), unit)} of {name} ended early ({listed(short, 3)}); the absent cells are "
            "read as missing."
        )
    index = pd.Index(numbers, name=unit)
    frame = pd.DataFrame(
        {c: pd.Series(np.concatenate(p), index, dtype=object) for c, p in parts.items()}, index=index
    )
    names = [cell.strip() for cell in header if cell.strip()]
    return RawTable(name, frame, names, notes=notes, warnings=warnings, positions=positions)


def _without_total(rows: Iterator[Row], unit: str, warnings: list[str]) -> Iterator[Row]:
    """Pass rows on, but for a spreadsheet's last row of totals, which would be taken for a cluster."""
    before, last = None, next(rows, None)
    for row in rows:
        if last is not None:
            yield last
        before, last = last, row
    if last is None:
        return
    first = next(cell for cell in last[1] if cell.strip())
    if before is not None and folded(first).rstrip(":") in _TOTALS and first not in before[1]:
        warnings.append(f"The last row ({unit} {last[0]}) starts with {shown(first)}, and was left out.")
    else:
        yield last


def _refuse_units_row(name: str, body: Sequence[Row], unit: str) -> None:
    """Spot a first row with no number or label that the rows below have, but words above their numbers."""
    if len(body) < 4:
        return
    number, first = body[0]
    words, blanks = [], 0
    for index, cell in enumerate(cell.strip() for cell in first):
        below = {cells[index].strip() for _, cells in body[1:] if index < len(cells)} - {""}
        numeric = below and all(_NUMBER.fullmatch(each) for each in below - _NO_VALUE)
        if cell == "-" and numeric and not "".join(first).strip("- "):  # "no unit", in a row of nothing else
            words.append(cell)
        elif cell in _NO_VALUE:
            blanks += bool(below)
        elif cell in below or _NUMBER.fullmatch(cell):
            return
        elif numeric and not _NUMBER.fullmatch(cell.lstrip("<>≤≥= ")):
            words.append(cell)
    if len(words) > 1 or (words and blanks):
        raise InputError(
            f"In {name}, {unit} {number} looks like a row of units or descriptions ({listed(words, 3)}), and "
            "not like data. Delete that row."
        )


def _has_row_names(header: list[str], body: Sequence[Row]) -> bool:
    """Spot R's `write.table`, whose rows start with an increasing number that the header does not name."""
    if (
        not body
        or any(len(cells) != len(header) + 1 for _, cells in body)
        or not any(c[-1].strip() for _, c in body)
    ):
        return False
    firsts = [cells[0] for _, cells in body]
    return all(map(str.isdigit, firsts)) and len(set(firsts)) == len(firsts)
