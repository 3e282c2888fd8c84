"""Delimited text, in whatever encoding and with whatever delimiter it was saved."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

from superlearner_h._support import MAX_FILE_COLUMNS, InputError, shown

from .grid import RawTable, Row, filled, find_header, tabulate
from .source import Source, check_shape

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SAMPLE = 1 << 20
# Bytes that this code page lacks keep their Latin-1 meaning, so distinct labels stay distinct.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


def read_delimited(
    source: Source,
    wanted: Sequence[str],
    everything: bool,
    encoding: str | None,
    delimiter: str | None,
    header_row: int | None,
) -> RawTable:
    """Decode, find the delimiter, and collect the wanted columns as text."""
    text, notes, warnings = _decode(source, encoding)
    check_shape(source.name, max(text.count("\n"), text.count("\r")) - 1, 1)
    if hint := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text):  # Excel's own way to name the delimiter
        text, delimiter = text[hint.end() :], delimiter or hint[1]
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter) or _find_delimiter(text, wanted)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"The delimiter must be one character, or 'tab', and is {shown(delimiter)}.")
    table = tabulate(source.name, _rows(source.name, text, delimiter), wanted, everything, header_row, "line")
    table.notes[:0], table.warnings[:0] = notes, warnings
    table.decimal_comma_likely = delimiter == ";"
    return table


def _decode(source: Source, encoding: str | None) -> tuple[str, list[str], list[str]]:
    """Return the text, with notes and warnings."""
    content, notes, warnings = source.content, list[str](), list[str]()
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(
            f"The encoding {shown(encoding)} is not known. Try utf-8, cp1252 or cp1251."
        ) from error
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(
                f"{source.name} is not {encoding} text ({error}). Give its --encoding."
            ) from error
        text, notes, warnings = _decode_legacy(source)
    if "\0" in text.rstrip("\0"):
        raise InputError(
            f"{source.name} is not text, nor a format that is known (Excel, Stata, SPSS, SAS, R, Parquet). "
            "Save it as one of these, or give its --encoding."
        )
    return text.lstrip("\ufeff").rstrip("\0\x1a"), notes, warnings


def _decode_legacy(source: Source) -> tuple[str, list[str], list[str]]:
    """Read what is not UTF-8 as Windows-1252: the stray bytes of a UTF-8 file, or else all of it."""
    content = source.content
    text, ascii_length = content.decode("utf-8", "surrogateescape"), len(content.decode("ascii", "ignore"))
    valid = len(content.decode("utf-8", "ignore")) - ascii_length
    if valid < len(text) - ascii_length - valid:
        note = (
            "The file is not UTF-8, and was read as Windows-1252. If its labels look wrong, give --encoding."
        )
        return codecs.charmap_decode(content, "strict", _WESTERN)[0], [note], []
    line = re.split("[\udc80-\udcff]", text, maxsplit=1)[0].count("\n") + 1
    warning = (
        f"{source.name} is UTF-8 but for some bytes, first on line {line}, which were read as Windows-1252. "
        "Check the labels there."
    )
    return text.translate({0xDC00 + byte: _WESTERN[byte] for byte in range(128, 256)}), [], [warning]


def _find_delimiter(text: str, wanted: Sequence[str]) -> str:
    """Prefer the delimiter that shows the wanted names, then the one whose rows fit the header."""

    def merit(delimiter: str) -> tuple[int, float, int]:
        reader = csv.reader(
            io.StringIO(text[:_SAMPLE], newline=""), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = list(islice(((0, cells) for cells in reader if filled(cells)), 60))
        except csv.Error:
            rows = []
        if not rows:
            return 0, 0.0, 0
        start, hits = find_header(rows, wanted)
        widths = Counter(len(cells) for _, cells in rows[start:])
        width = len(rows[start][1])
        return hits, round(widths[width] / len(rows), 1) * (width > 1), width

    return max(",;\t|", key=merit)


def _rows(name: str, text: str, delimiter: str) -> Iterator[Row]:
    def lines() -> Iterator[str]:
        for match in re.finditer(r"[^\r\n]*(?:\r\r\n|\r\n|\r|\n)|[^\r\n]+", text):
            if match.end() - match.start() > MAX_FILE_COLUMNS:
                check_shape(name, 1, match[0].count(delimiter))
            yield match[0]
        yield "\0"  # an open quote swallows this line, and so gives itself away

    reader, number = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if cells == ["\0"]:
                return
            if cells and cells[-1].endswith("\0"):
                raise csv.Error
            if reader.line_num > number and _swallowed_rows(cells, delimiter):
                raise csv.Error
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{name} has a quote on line {number} that is not closed, or a cell of over "
            f"{csv.field_size_limit():,} characters. Mend that line, or save the file again from a "
            "spreadsheet."
        ) from error


def _swallowed_rows(cells: list[str], delimiter: str) -> bool:
    """Tell two stray quotes, with whole rows between them, from a cell that holds a line break."""
    return len(cells) > 3 and any(
        cell.count(delimiter) >= (len(cell.splitlines()) - 1) * (len(cells) - 1) > 0 for cell in cells
    )
