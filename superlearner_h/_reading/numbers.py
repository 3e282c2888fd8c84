"""Numbers written as text, with a decimal point or a decimal comma."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from superlearner_h._support import InputError, shown

_AFFIX = r"^(-?)[$€£¥] ?|() ?[%$€£¥]$"


def _pattern(mark: str, group: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’][0-9]{{3}})+)"
    return rf"[+-]?(?:(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?|(?i:inf|infinity))"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass(frozen=True, eq=False)
class Numerals:
    """Distinct texts, and which of them are numbers under each decimal mark."""

    texts: pd.Series
    valid: dict[str, np.ndarray]
    affix: str

    @classmethod
    def scan(cls, texts: pd.Series) -> "Numerals":
        """Test each text. A percent or currency sign that all of them carry is set aside."""
        texts, affix = texts.astype(object).str.replace("−", "-"), ""
        if (
            len(texts)
            and (sign := re.search(r"[%$€£¥]", texts.iloc[0]))
            and texts.str.contains(sign[0], regex=False).all()
        ):
            texts, affix = texts.str.replace(_AFFIX, r"\1", regex=True), sign[0]
        return cls(
            texts, {mark: texts.str.fullmatch(p).to_numpy(dtype=bool) for mark, p in _PATTERNS.items()}, affix
        )

    @property
    def numeric(self) -> np.ndarray:
        """Mark the texts that are numbers under either mark."""
        return self.valid["."] | self.valid[","]

    @property
    def evidence(self) -> str | None:
        """The decimal mark, if only one makes sense of the whole column."""
        marks = [mark for mark, valid in self.valid.items() if valid.all()]
        return marks[0] if len(marks) == 1 else None

    def parse(self, mark: str) -> np.ndarray:
        """Read the texts with this decimal mark."""
        digits = self.texts.str.replace(rf"[{'.' if mark == ',' else ','} '’]", "", regex=True)
        return digits.str.replace(",", ".").to_numpy().astype(np.float64)

    def choose_mark(self, column: str, given: str | None, elsewhere: set[str], comma_likely: bool) -> str:
        """Decide the decimal mark. A lone separator is never taken for thousands unless the user says so."""
        if given is not None:
            if not self.valid[given].all():
                raise InputError(
                    f"The column {shown(column)} has {shown(self.texts[~self.valid[given]].iloc[0])}, which "
                    f"is not a number with the decimal mark {shown(given)}. Correct it, or change --decimal."
                )
            return given
        has = {mark: self.texts.str.contains(mark, regex=False).to_numpy(dtype=bool) for mark in ".,"}
        mark = self.evidence
        if mark is None and self.valid["."].all():
            if not has[","].any() and (
                not has["."].any() or elsewhere == {"."} or not (elsewhere or comma_likely)
            ):
                return "."
            if not has["."].any() and elsewhere == {","}:
                return ","
        elif mark is not None:
            other = "," if mark == "." else "."
            certain = (has[other] & ~self.valid[other]).any()
            if certain or not (has[other].any() or (mark == "," and elsewhere == {"."} and not comma_likely)):
                return mark
        puzzling = has["."] if mark == "," and has["."].any() else has[","] if has[","].any() else has["."]
        raise InputError(
            f"The column {shown(column)} has {shown(self.texts[puzzling].iloc[0])}, where the separator "
            "could mark decimals or thousands. Give the file's decimal mark with --decimal . or --decimal "
            ", (or use --categorical if these are not quantities)."
        )
