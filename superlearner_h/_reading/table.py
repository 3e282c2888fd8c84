"""`read_table`: one reader for every format, behind both commands."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import IO, Any

import pandas as pd

from superlearner_h._support import (
    InputError,
    MissingExtraError,
    as_names,
    check_choice,
    folded,
    unknown_column,
    warn,
)

from .cells import ColumnReader, Conventions
from .formats import (
    RawTable,
    Selection,
    Source,
    find_loader,
    open_source,
    read_delimited,
    read_typed,
    read_workbook,
)
from .join import join_clusters

File = str | os.PathLike[str] | IO[bytes]


class AbsentColumnError(InputError):
    """The files lack a column that was asked for. `header` lists those that they have."""

    def __init__(self, message: str, header: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.header = header


@dataclass(frozen=True)
class Request:
    """What to read, and how. `missing` pairs a column, or None for all but ids, with a value.

    The `optional` columns are read as plain numbers if the file has them, and are not reported.
    """

    columns: Sequence[str]
    everything: bool
    kinds: Mapping[str, str]
    missing: Sequence[tuple[str | None, Any]] = ()
    sheet: str | int | None = None
    header_row: int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    optional: Sequence[str] = ()

    @property
    def names(self) -> list[str]:
        """Every column that the request mentions, once."""
        known = {folded(name) for name in self.columns}
        others = [*self.kinds, *(column for column, _ in self.missing if column is not None)]
        return list(dict.fromkeys([*self.columns, *(name for name in others if folded(name) not in known)]))


def read_table(
    file: File,
    *,
    columns: Sequence[str] | None = None,
    ids: Sequence[str] = (),
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    missing: Iterable[Any] | Mapping[str, Iterable[Any]] = (),
    sheet: str | int | None = None,
    header_row: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    join: File | None = None,
    on: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV, Excel, Stata, SPSS, SAS, R data or Parquet, compressed or not.

    What is ambiguous raises a `ValueError` that names the argument to settle it, spelled as the commands'
    flag. The frame's `attrs` hold `"columns"` (how each was read), `"notes"`, `"warnings"`,
    `"labels"` (of the columns), `"value_labels"`, `"orders"` (the levels of ordered categories) and
    `"sha256"`.

    Args:
        file: A path, an open binary file, or `"-"` for standard input.
        columns: The columns to read, whatever their letter case in the file. `None` is all.
        ids: Columns to keep as text, in which only an empty cell is missing. Spellings that differ only by
            a trailing `.0`, spaces or invisible characters become one.
        categorical: Columns whose values are categories as they stand, such as numeric codes.
        numeric: Columns of quantities, despite value labels or leading zeros.
        missing: Further values that mean missing: a list for all columns but ids, or column → list.
        sheet: A workbook's sheet or an R file's data frame, by name or by number from 1.
        header_row: The line of the header, from 1, if it is not found.
        encoding: The encoding of text. Unicode is recognized; anything else is taken as Windows-1252.
        delimiter: The delimiter of text, if it is not found.
        decimal: The decimal mark, `"."` or `","`. The other one then separates thousands.
        join: A second file, with one row per cluster.
        on: The column of cluster ids that the two files share, or a list of columns that make it up.
    """
    if (join is None) != (on is None):
        raise InputError(
            "join and on go together: give the second file, and the column of ids that both have."
        )
    keys = [] if on is None else [str(name) for name in as_names(on)]
    groups = {"categorical": categorical, "numeric": numeric, "id": [*as_names(ids), *keys]}
    kinds = {str(name): kind for kind, names in groups.items() for name in as_names(names)}
    by_column: Mapping[Any, Any] = missing if isinstance(missing, Mapping) else {None: missing}
    pairs = [(column, value) for column, values in by_column.items() for value in as_names(values)]
    wanted = [] if columns is None else [str(name) for name in as_names(columns)]
    request = Request(wanted, columns is None, kinds, pairs, sheet, header_row, encoding, delimiter, decimal)
    frame = read_files(file, request, join, keys).reset_index(drop=True)
    for message in frame.attrs["warnings"]:
        warn(message)
    return frame


def read_files(file: File | Source, request: Request, join: File | None, on: Sequence[str]) -> pd.DataFrame:
    """Do the work of `read_table`, with rows indexed by their line in the file."""
    if request.decimal is not None:
        check_choice("decimal", request.decimal, [".", ","])
    sources = [open_source(each) for each in (file, join) if each is not None]
    second = replace(request, sheet=None, header_row=None, delimiter=None)
    raws = [_load(source, each) for source, each in zip(sources, (request, second), strict=False)]
    for name in request.names:
        if not any(name in raw.frame.columns for raw in raws):
            header = [column for raw in raws for column in raw.header]
            raise AbsentColumnError(str(unknown_column(name, header, f"in {raws[0].name}")), header)
    attrs: dict[str, Any] = {"columns": {}, "notes": [], "warnings": [], "value_labels": {}, "orders": {}}
    frames = [_interpret(raw, request, attrs) for raw in raws]
    frame = frames[0] if join is None else join_clusters(frames, raws, on, attrs)
    attrs["labels"] = {name: title for raw in raws for name, title in raw.titles.items()}
    frame.attrs = attrs | {"sha256": {source.name: source.sha256 for source in sources}}
    return frame


def has_column(source: Source, request: Request, name: str) -> bool:
    """Tell whether the file has this one of the request's columns."""
    return name in _load(source, request).frame.columns


def _load(source: Source, request: Request) -> RawTable:
    """An optional column that cannot be read is no concern of the user's."""
    if request.optional:
        with suppress(InputError):
            raw = _load_all(source, request)
            if not raw.warnings or raw.frame.columns.intersection(request.optional).empty:
                return raw
    return _load_all(source, replace(request, optional=()))


def _load_all(source: Source, request: Request) -> RawTable:
    wanted, everything, loader = [*request.names, *request.optional], request.everything, find_loader(source)
    if loader is None and not source.content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_delimited(
            source, wanted, everything, request.encoding, request.delimiter, request.header_row
        )
    try:
        if loader is None:
            return read_workbook(source, wanted, everything, request.sheet, request.header_row)
        return read_typed(loader, source, Selection(wanted, everything, request.sheet, request.encoding))
    except (InputError, MissingExtraError):
        raise
    except Exception as error:  # each format's library has exceptions of its own
        raise InputError(
            f"{source.name} could not be read ({error}). It may be damaged, cut short or protected by a "
            "password. Save it again, or give its --encoding."
        ) from error


def _interpret(raw: RawTable, request: Request, attrs: dict[str, Any]) -> pd.DataFrame:
    kinds = {folded(name): kind for name, kind in request.kinds.items()}
    readers, columns = [], {}
    for name, series in raw.frame.items():
        if name in request.optional:
            columns[name] = pd.to_numeric(
                series.astype(object).replace(",", ".", regex=True), errors="coerce"
            )
            continue
        kind = kinds.get(folded(name))
        missing = [
            v
            for c, v in request.missing
            if (kind not in ("id", "text") if c is None else folded(c) == folded(name))
        ]
        readers.append(ColumnReader(series, kind, missing, raw.value_labels.get(name, {})))
    numeric = [reader for reader in readers if reader.written_numbers]
    conventions = Conventions(
        request.decimal,
        {reader.numerals.evidence for reader in numeric if reader.numerals.evidence},
        raw.decimal_comma_likely,
        any(reader.texts.eq("NA").any() for reader in numeric),
    )
    for reader in readers:
        columns[reader.name], description = reader.read(conventions)
        attrs["columns"].setdefault(reader.name, description)
        attrs["notes"] += reader.notes
        attrs["warnings"] += reader.warnings
    attrs["notes"] += raw.notes
    attrs["warnings"] += raw.warnings
    attrs["value_labels"] |= raw.value_labels
    attrs["orders"] |= {
        name: list(each.categories)
        for name, each in raw.frame.dtypes.items()
        if getattr(each, "ordered", False)
    }
    return pd.DataFrame(columns, index=raw.frame.index)
