"""What the loader of a typed format is asked for, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .grid import match_columns
from .source import Source


@dataclass(frozen=True)
class Selection:
    """The columns to load, and the sheet or data frame that has them. No other column is touched."""

    wanted: Sequence[str]
    everything: bool
    part: Any
    encoding: str | None

    def positions(self, source: Source, header: Sequence[str]) -> dict[str, int]:
        """Find the columns in the file's header."""
        return match_columns(source.name, header, self.wanted, self.everything)


@dataclass(frozen=True)
class Loaded:
    """The file's `header`, and the chosen columns with their value labels, under the names asked for.

    `titles` are the labels of the columns themselves.
    """

    header: list[str]
    columns: dict[str, pd.Series]
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    titles: dict[str, str] = field(default_factory=dict)
