"""Lay out text for a terminal."""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence

WIDTH = 100


def printable(text: object) -> str:
    """Show control characters, so that a label from a file cannot drive the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], str(text))


def paragraph(text: str) -> str:
    """Wrap a sentence."""
    return textwrap.fill(printable(text), WIDTH, subsequent_indent="  ")


def bullets(notes: Iterable[str]) -> str:
    """Lay out notes as a list."""
    return "\n".join(paragraph(f"- {note}") for note in notes)


def grouped_by_value(descriptions: Mapping[str, str]) -> list[str]:
    """Write "a, b: description" once for all the names that share it."""
    groups: dict[str, list[str]] = {}
    for name, description in descriptions.items():
        groups.setdefault(description, []).append(name)
    return [f"{', '.join(names)}: {description}" for description, names in groups.items()]


def columns(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Align a table whose first `left` columns are text, and the others numbers."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def number(value: float, error: float | None = None) -> str:
    """Write a number to the third significant digit of its standard error, or else to four of its own."""
    if math.isnan(value):
        return "-"
    if error is None or not 1e-10 < error < math.inf or abs(value) > 1e12:
        return f"{value:.4g}"
    return f"{value:.{max(2 - math.floor(math.log10(error)), 0)}f}"


def from_to(low: float, high: float) -> str:
    """Write a range, with the digits that tell its ends apart."""
    digits = next((count for count in range(3, 13) if f"{low:.{count}g}" != f"{high:.{count}g}"), 3)
    return f"from {low:.{digits}g} to {high:.{digits}g}"


def p_value(value: float) -> str:
    """Write a p-value."""
    if math.isnan(value):
        return ""
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def p_phrase(value: float) -> str:
    """Write a p-value for a sentence."""
    return "p < 0.0001" if value < 1e-4 else f"p = {value:.4f}"


def joined(phrases: Sequence[str], mark: str = ",") -> str:
    """Write "a, b and c". With a semicolon as the `mark`, the last phrase has one before it too."""
    *first, last = phrases
    return f"{f'{mark} '.join(first)}{mark * (mark == ';' and len(first) > 1)} and {last}" if first else last
