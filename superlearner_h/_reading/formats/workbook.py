"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from superlearner_h._support import MAX_SHEET_CELLS, InputError, folded, label, listed, shown

from .grid import RawTable, Row, filled, find_header, tabulate
from .merged import Span, fill_down, merged_spans
from .source import Source, check_shape


def read_workbook(
    source: Source, wanted: Sequence[str], everything: bool, sheet: str | int | None, header_row: int | None
) -> RawTable:
    """Read the chosen sheet, or else the only one that could be meant."""
    from python_calamine import CalamineWorkbook

    _check_extent(source)
    book = CalamineWorkbook.from_filelike(io.BytesIO(source.content))

    spans: list[Span] = []

    def rows(name: str) -> Iterator[Row]:
        loaded = book.get_sheet_by_name(name)
        grid, spans[:] = loaded.to_python(skip_empty_area=False), merged_spans(source.content, loaded)
        del loaded
        fill_down(grid, spans)
        for number, cells in enumerate(grid, 1):
            yield number, [_text(cell) for cell in cells]

    names = book.sheet_names
    if sheet is None and len(names) > 1:
        tops = {name: list(islice((row for row in rows(name) if filled(row[1])), 60)) for name in names}
        hits = {name: find_header(top, wanted)[1] for name, top in tops.items() if top}
        names = [name for name, count in hits.items() if count == max(hits.values())] or names[:1]
    chosen = choose_part(source.name, names, sheet, "sheet")
    table = tabulate(source.name, rows(chosen), wanted, everything, header_row, "row")
    first = table.frame.index[0] - 1
    columns = {column for column, _, last in spans if last >= first}
    if merged := [name for name, column in table.positions.items() if column in columns]:
        table.notes.append(
            f"In {listed(merged)}, a merged cell's value was read in each of its rows. A total for those "
            "rows would count more than once."
        )
    if len(book.sheet_names) > 1:
        table.notes.insert(0, f"The sheet {shown(chosen)} was read.")
    return table


def choose_part(file: str, names: Sequence[str], choice: str | int | None, noun: str) -> str:
    """Pick a sheet or a data frame, by its name or its number from 1."""
    if choice is None and len(names) == 1:
        return names[0]
    for name in names:
        if choice is not None and folded(name) == folded(str(choice)):
            return name
    if str(choice).isdigit() and 1 <= int(str(choice)) <= len(names):
        return names[int(str(choice)) - 1]
    problem = f"several {noun}s" if choice is None else f"no {noun} {shown(choice)}"
    raise InputError(f"{file} has {problem}. Choose from {listed(names, 20)} with --sheet.")


def _text(cell: Any) -> str:
    return cell if isinstance(cell, str) else label(cell)


def _check_extent(source: Source) -> None:
    """A sheet is loaded as a full rectangle, so one stray cell far away could fill the memory."""
    if not source.content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(source.content)) as archive:
        for member in archive.namelist():
            if not member.startswith("xl/worksheets/"):
                continue
            rows = columns = 0
            with archive.open(member) as stream:
                tail = b""
                while chunk := stream.read(1 << 22):
                    cells = re.findall(rb'\br="([A-Z]{1,3})(\d{1,9})"[^<>/]*>', tail + chunk)
                    rows = max(rows, *(int(row) for _, row in cells), 0)
                    for letters in {letters for letters, _ in cells}:
                        columns = max(columns, sum((c - 64) * 26**i for i, c in enumerate(reversed(letters))))
                    tail = chunk[-200:]
            check_shape(f"A sheet of {source.name}", rows, columns, MAX_SHEET_CELLS)
