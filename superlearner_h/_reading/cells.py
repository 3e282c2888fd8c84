"""Decide what a column holds: ids, numbers, categories or dates, and which values are missing."""

import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._support import InputError, folded, label, listed, row_name, shown

from .chronology import on_day
from .ids import read_ids, rounding_warnings
from .kinds import are_dates, are_names, foreign_types, holds_numbers
from .numbers import Numerals
from .precision import as_typed

_MISSING = {"", ".", "n/a", "#n/a", "n.a.", "<na>", "nan", "null", "#null!"}
# Missing among numbers, but possibly a name among text.
_MISSING_NUMBER = {
    "na",
    "none",
    "-",
    "–",
    "—",
    "?",
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),
}
_MANY = 20


@dataclass(frozen=True)
class Conventions:
    """What the user, or the file's other columns, say about how it is written."""

    decimal: str | None
    marks: set[str]
    comma_likely: bool
    na_is_missing: bool


@dataclass(eq=False)
class ColumnReader:
    """One column. `kind` is "id", "text", "categorical", "numeric", or None for what its values suggest."""

    series: pd.Series
    kind: str | None
    missing: Collection[Any]
    labels: Mapping[Any, str]
    details: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.name = str(self.series.name)
        self.typed = holds_numbers(self.series)
        try:
            self.codes, distinct = pd.factorize(self.series)
        except TypeError:
            self.codes, distinct = pd.factorize(self.series.astype(str))
        if distinct.dtype.kind == "f" and self.kind not in ("id", "text"):
            distinct = as_typed(np.asarray(distinct, dtype=float))
        self.values = distinct
        self.counts = np.bincount(self.codes[self.codes >= 0], minlength=len(distinct))

    @cached_property
    def distinct(self) -> pd.Series:
        """The distinct `values` as objects, which plain numbers never need to become."""
        return pd.Series(np.asarray(self.values, dtype=object), dtype=object)

    @cached_property
    def texts(self) -> pd.Series:
        """The distinct values as tidy text."""
        texts = [" ".join(unicodedata.normalize("NFC", label(value)).split()) for value in self.distinct]
        return pd.Series(texts, dtype=object)

    @cached_property
    def declared(self) -> np.ndarray:
        """Mark the distinct values that the user calls missing, by text, by number or by label."""
        if not self.missing:
            return np.zeros(len(self.values), dtype=bool)
        keys = {folded(label(value)) for value in self.missing}
        keys |= {label(code) for code, text in self.labels.items() if folded(text) in keys}
        numbers = pd.to_numeric(pd.Series(list(keys), dtype=object), errors="coerce").dropna()
        same_number = pd.to_numeric(self.texts.str.replace(r",(0+)$", "", regex=True), errors="coerce").isin(
            numbers
        )
        texts = self.texts.str.casefold()
        days = [each for key in keys - set(texts) for each in on_day(list(texts), key)]
        return (texts.isin([*keys, *days]) | same_number).to_numpy()

    @cached_property
    def blank(self) -> np.ndarray:
        """Mark the distinct values that are missing in any column."""
        return (
            self.declared
            if self.typed
            else self.declared | self.texts.str.casefold().isin(_MISSING).to_numpy()
        )

    @cached_property
    def filled(self) -> np.ndarray:
        """Mark the distinct values that would have to be numbers in a numeric column."""
        return ~self.blank & ~self.texts.str.casefold().isin(_MISSING_NUMBER).to_numpy()

    @cached_property
    def numerals(self) -> Numerals:
        """How the filled values read as numbers."""
        return Numerals.scan(self.texts[self.filled])

    @property
    def written_numbers(self) -> bool:
        """Whether the column is text that holds numbers alone."""
        return (
            not self.typed
            and self.kind not in ("id", "text")
            and bool(self.filled.any() and self.numerals.numeric.all())
        )

    def read(self, conventions: Conventions) -> tuple[pd.Series, str]:
        """Return the column, and a description of how it was read."""
        series, what = self._interpret(conventions)
        if self.declared.any():
            self.details.append(f"{listed(self.texts[self.declared], 3)} as missing")
        if count := int(series.isna().sum()):
            self.details.append(f"{count:,} missing")
        return series, f"{what} ({'; '.join(self.details)})" if self.details else what

    def _interpret(self, conventions: Conventions) -> tuple[pd.Series, str]:
        if self.kind == "id":
            return self._ids(), "ids"
        if self.kind == "text":
            return self._as_typed(), "ids"
        if self.labels and self.kind != "numeric" and (labelled := self._labelled()) is not None:
            return labelled, "labelled categories"
        if self.kind == "categorical":
            gaps = ~self.filled if self.written_numbers else self.blank
            return self._categories(self.texts.mask(gaps)), "categories"
        if self.series.dtype.kind in "mM":
            return self.series.mask(np.append(self.declared, False)[self.codes]), "dates"
        if self.series.dtype == object and foreign_types(self.series):
            kept = self.series.mask(np.append(self.declared, False)[self.codes])
            return kept, "dates, times or other objects, kept as they are"
        if self.typed:
            return self._expand(pd.Series(np.asarray(self.values, dtype=float)).mask(self.blank)), "numbers"
        if self.kind is None and isinstance(self.series.dtype, pd.CategoricalDtype):
            return self._categories(self._merged(self.blank)), "categories"
        if self.kind is None and self.written_numbers and self._are_codes():
            return self._expand(
                self.texts.where(self.filled)
            ), "codes, kept as typed; use --numeric for quantities"
        if self.numerals.numeric.all():
            return self._numbers(conventions), "numbers"
        if self.kind is None and are_dates(self.texts[self.filled]):
            return self._expand(self.texts.where(self.filled)), "dates, kept as text"
        self._refuse_damaged_numbers()
        answers = set(self.texts[self.filled].str.casefold()) in ({"yes", "no"}, {"true", "false"})
        na = self.texts.str.casefold().eq("na").to_numpy()
        initials = self.texts[self.filled].str.fullmatch("[A-Z]{2}").all()
        if na.any() and (answers or (conventions.na_is_missing and not initials)):
            self.details.append("NA as missing; use --categorical to keep it")
            return self._categories(self._merged(self.blank | na)), "categories"
        if na.any():
            self.details.append("NA as a category; use --missing if it is not")
        return self._categories(self._merged(self.blank)), "categories"

    def _expand(self, values: pd.Series) -> pd.Series:
        rows = np.append(values.to_numpy(), np.nan)[self.codes]
        return pd.Series(rows, index=self.series.index, name=self.name, dtype=rows.dtype)

    def _as_typed(self) -> pd.Series:
        texts = pd.Series([label(value).strip() for value in self.distinct], dtype=object)
        return self._expand(texts.mask(texts.eq("") | self.declared))

    def _ids(self) -> pd.Series:
        if odd := list(self.texts[self.texts.str.casefold().isin({"na", *_MISSING} - {""}) & ~self.declared]):
            self.warnings.append(
                f"In {shown(self.name)}, {listed(odd)} is taken as an id, not as a missing value."
            )
        ids = read_ids(self._as_typed())
        stored = pd.Index(self.series.dropna().unique(), name=self.name)
        rounded = rounding_warnings(stored) if stored.dtype.kind == "f" else []
        self.warnings += rounded or ids.warnings
        self.notes += ids.notes()
        names = np.append(ids.names.to_numpy(dtype=object), np.nan)
        return pd.Series(names[ids.codes], index=self.series.index, name=self.name, dtype=object)

    def _labelled(self) -> pd.Series | None:
        """Use the labels if they cover every value, or if the user says that these are categories."""
        by_code = {label(code): text.strip() for code, text in self.labels.items()}
        texts = self.texts.map(by_code).astype(object).mask(self.blank)
        if self.kind == "categorical" or not self.typed or texts[~self.blank].notna().all():
            if len(shared := texts[texts.duplicated(keep=False)].dropna()):
                self.warnings.append(
                    f"In {shown(self.name)}, the codes {listed(self.texts[shared.index], 4)} share the label "
                    f"{listed(shared.unique(), 3)}, and became one category. If they differ, give them "
                    "labels of their own. An id keeps its codes (ids= in read_table)."
                )
            return self._categories(texts.where(texts.notna(), self.texts).mask(self.blank))
        if texts.notna().any():
            pairs = [
                f"{code} = {text}" for code, text in zip(self.texts, texts, strict=True) if pd.notna(text)
            ]
            self.warnings.append(
                f"Only some values of {shown(self.name)} have labels ({listed(pairs, 3)}), so all are read "
                "as numbers. Use --missing for a code that means no answer, or --categorical."
            )
        return None

    def _are_codes(self) -> bool:
        """Spot whole numbers that a float would change: leading zeros, or over 15 digits."""
        texts = self.texts[self.filled]
        return bool(texts.str.isdigit().all() and texts.str.fullmatch(r"0\d+|\d{16,}").any())

    def _numbers(self, conventions: Conventions) -> pd.Series:
        numerals, values = self.numerals, np.full(len(self.texts), np.nan)
        if self.filled.any():
            mark = numerals.choose_mark(
                self.name, conventions.decimal, conventions.marks, conventions.comma_likely
            )
            values[self.filled] = numerals.parse(mark)
            if mark == "," and numerals.texts.str.contains(",").any():
                self.details.append("decimal comma")
            if numerals.affix:
                self.details.append(f"{numerals.affix} sign dropped")
        return self._expand(pd.Series(values))

    def _refuse_damaged_numbers(self) -> None:
        texts, counts, numeric = self.texts[self.filled], self.counts[self.filled], self.numerals.numeric
        censored = numeric.any() and texts.str.fullmatch(r"[<>≤≥]=? ?[\d.,]+").any()
        with_units = texts.str.fullmatch(r"\W{0,2}\d[\d.,]* ?\D{0,8}").sum() > max(_MANY, len(texts) / 2)
        mostly = counts[numeric].sum() >= counts.sum() / 2 and not are_names(texts, numeric)
        if self.kind == "numeric" or censored or with_units or mostly:
            position = texts.index[~numeric][0]
            value = self.texts[position]
            raise InputError(
                f"The column {shown(self.name)} looks numeric, but has {shown(value)} at "
                f"{row_name(self.series, self.codes == position)}. Replace it with a number, or read the "
                f"column with --categorical {shown(self.name)}. Use --missing "
                f"{shown(f'{self.name}={value}')} only if it means no answer: losing the values past a limit "
                "biases a result."
            )

    def _merged(self, gaps: np.ndarray) -> pd.Series:
        """Give labels that differ only in letter case their commonest spelling."""
        texts = self.texts.mask(gaps)
        totals = pd.Series(self.counts).groupby(texts).sum().sort_values(ascending=False, kind="stable")
        usual: dict[str, str] = {}
        for text in totals.index:
            usual.setdefault(text.casefold(), text)
        if variants := [text for text in totals.index if usual[text.casefold()] != text]:
            self.details.append(f"{listed(variants, 3)} merged with the same label in another case")
        return texts.map(lambda text: usual[text.casefold()], na_action="ignore").astype(object)

    def _categories(self, texts: pd.Series) -> pd.Series:
        series = self._expand(texts.astype(object)).astype("category")
        self.details.insert(0, listed(series.cat.categories, 4))
        return series
