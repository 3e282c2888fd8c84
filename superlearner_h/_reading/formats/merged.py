"""A workbook's merged cells, whose value only the top row holds."""

import io
import zipfile
from itertools import chain, pairwise
from typing import IO, Any
from xml.etree.ElementTree import iterparse

# A cell's column, and its first and last row, all from 0.
Span = tuple[int, int, int]
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def merged_spans(content: bytes, sheet: Any) -> list[Span]:
    """List the cells of a calamine `sheet` that are merged over several rows."""
    if (ranges := sheet.merged_cell_ranges) is None:
        return _open_document_spans(content, sheet.name)
    return [(column, first, last) for (first, column), (last, _) in ranges if last > first]


def fill_down(rows: list[list[Any]], spans: list[Span]) -> None:
    """Give each row of a span its value. A row that holds nothing else stays empty."""
    cells = [
        (row, column, rows[first][column])
        for column, first, last in spans
        if first < len(rows) and column < len(rows[first])
        for row in rows[first + 1 : last + 1]
        if row.count("") < len(row)
    ]
    for row, column, value in cells:
        row[column] = value


def _open_document_spans(content: bytes, name: str) -> list[Span]:
    """calamine does not give these."""
    if b"opendocument" not in content[:100]:
        return []
    with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open("content.xml") as stream:
        chunks = iter(lambda: stream.read(1 << 16), b"")
        if not any(b"rows-spanned" in first + second for first, second in pairwise(chain([b""], chunks))):
            return []
        stream.seek(0)
        return _parse_spans(stream, name)


def _parse_spans(stream: IO[bytes], name: str) -> list[Span]:
    spans, row, is_wanted = [], 0, False
    for event, node in iterparse(stream, ("start", "end")):
        if (event, node.tag) == ("start", f"{_TABLE}table"):
            row, is_wanted = 0, node.get(f"{_TABLE}name") == name
        elif (event, node.tag) == ("end", f"{_TABLE}table-row"):
            column = 0
            for cell in node:
                if is_wanted and (count := int(cell.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                    spans.append((column, row, row + count - 1))
                column += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            row += int(node.get(f"{_TABLE}number-rows-repeated", 1))
            node.clear()
    return spans
