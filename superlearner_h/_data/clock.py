"""Turn a column of times into numbers whose differences are the gaps between them."""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._reading import are_dates, chronological, holds_numbers, possible_days
from superlearner_h._support import InputError, folded, label, listed, row_name, shown, unknown_column

from .arrays import Array
from .inputs import as_numbers, check_complete, check_unique

_DAY = pd.Timedelta(days=1)
_YEARS_AHEAD = 5
_ISO = re.compile(r"\d{4}-\d\d(-\d\d([ t]\d\d:\d\d.*)?)?")
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])")
_NUMBERED = re.compile(r"(\D*?)((?:(?<!\w)-)?\d+(?:\.\d+)?)(\D*)")
_SPAN = re.compile(r"(\d{4}) ?[-/–] ?(?:\d\d)?(\d\d)")
# A year, run together with a month and a day, a month or a week, or a quarter.
_PACKED = [
    re.compile(rf"(19|20)\d\d({rest})")
    for rest in (r"[01]\d[0-3]\d", r"[0-5]\d", "[1-4]", r"\.(0[1-9]|1[12]?)", r"\.[1-4]")
]
_REMEDY = (
    "Give numbers, dates such as 2021-03-31, or an ordered categorical that also lists the times to come."
)
_TIMED = ("date", "datetime", "datetime64", "period", "timedelta", "timedelta64")
_READ_AS = {
    "dates": "days since 1970",
    "durations": "days",
    "years": "the first year of each",
    "numbered": "the number in each name",
    "ordered": "the place of each category in their order",
}


@dataclass(frozen=True)
class Clock:
    """How the column `name` is read: as `"numbers"`, or as one of the kinds in `_READ_AS`.

    `examples` are what new rows are read beside: the categories in order, a numbered name, or a date that
    shows whether the day or the month comes first. With the `role` of a covariate, it may have gaps.
    """

    name: Hashable
    kind: str
    examples: tuple[str, ...] = ()
    role: str = "time"

    @classmethod
    def learn(cls, frame: pd.DataFrame, name: Any, ids: Sequence[Hashable]) -> "Clock":
        """Find the one way to read the column, or refuse it."""
        if not isinstance(name, str | int | np.integer | tuple) or name in ids:
            raise InputError(
                "time must name one column of X, other than the ids. Join a year and a month into one date, "
                "and copy an id that is also the time to another column."
            )
        distinct = _distinct(_column(frame, name, "time"))[1]
        series = frame[name]
        texts = [label(each) for each in distinct]
        if len(texts) > 2 and any(all(map(form.fullmatch, texts)) for form in _PACKED):
            raise InputError(
                f"The time {shown(name)} looks like dates written as numbers ({listed(texts, 3)}), which "
                "jump at the end of a year. Convert it to dates, or count its steps from 0."
            )
        clocks = [cls(name, "numbers"), cls(name, "durations"), cls(name, "years"), cls._dated(name, texts)]
        if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered:
            ordered = cls(name, "ordered", tuple(map(label, series.cat.categories)))
            # Names with numbers keep their gaps, unless the stated order disagrees with them.
            stated = series.cat.categories.to_series().astype(object)
            numbered = cls(name, "numbered", (texts[0],))
            found = (each for each in [*clocks, numbered] if _increases(each.convert(stated)))
            return next(found, ordered)
        clocks.append(cls(name, "numbered", (texts[0],)))
        for clock in clocks:
            if clock.convert(distinct) is not None:
                return clock
        doubt = "dates whose day and month could be swapped" if len(possible_days(texts)) > 1 else "values"
        raise InputError(
            f"The time {shown(name)} has {doubt} ({listed(texts, 3)}), so their order and spacing are not "
            f"known. {_REMEDY}"
        )

    @classmethod
    def of_covariate(cls, series: pd.Series) -> "Clock | None":
        """Return the way to read a covariate of dates or durations, or None for any other."""
        kind = pd.api.types.infer_dtype(series, skipna=True)
        if kind not in (*_TIMED, "string") or series.isna().all():
            return None
        distinct = _distinct(series)[1]
        if kind == "string" and not are_dates(distinct):
            return None
        texts, name = list(distinct) if kind == "string" else [], shown(series.name)
        if others := [each for each in texts if not (_ISO.fullmatch(folded(each)) or possible_days([each]))]:
            where = row_name(series, series.isin(others[:1]).to_numpy())
            raise InputError(
                f"The covariate {name} holds dates, and also {shown(others[0])} at {where}. Write it as "
                "2021-03-31 or mark it as missing, or convert the column with pandas.to_datetime."
            )
        for clock in (cls(series.name, "durations"), cls._dated(series.name, texts)):
            if clock.convert(distinct) is not None:
                return replace(clock, role="covariate")
        ends = listed(list(dict.fromkeys([distinct.min(), distinct.max()])))
        raise InputError(
            f"The covariate {name} holds dates ({ends}) that can be read in two ways, or lie out of range. "
            "Write them as 2021-03-31, or convert them with pandas.to_datetime. To treat each as a category, "
            "use .astype('category'), or --categorical on the command line."
        )

    @classmethod
    def _dated(cls, name: Hashable, texts: list[str]) -> "Clock":
        telling = next((text for text in texts if len(possible_days([text])) == 1), None)
        return cls(name, "dates", () if telling is None or _ISO.fullmatch(folded(telling)) else (telling,))

    @property
    def notes(self) -> list[str]:
        """Say what was done to the column."""
        if self.kind not in _READ_AS:
            return []
        return [f"The {self.role} {shown(self.name)} is read as {_READ_AS[self.kind]}."]

    def read(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the frame with numbers for its times."""
        codes, distinct = _distinct(_column(frame, self.name, self.role))
        if (numbers := self.convert(distinct) if len(distinct) else np.empty(0)) is None:
            had = {"ordered": "categories", "numbered": "names"}.get(self.kind, self.kind)
            like = f" such as {listed(self.examples)}" if self.examples else ""
            to_come = ", where an ordered categorical must also list the times to come"
            raise InputError(
                f"The {self.role} {shown(self.name)} has {listed(distinct, 3)}, and in training it had "
                f"{had}{like}. Write it as in training{to_come if self.role == 'time' else ''}."
            )
        frame = frame.copy(deep=False)
        frame[self.name] = np.append(numbers, np.nan)[codes]
        return frame

    def convert(self, values: pd.Series) -> Array | None:
        """Return None unless all of these distinct values are of this kind."""
        kind = pd.api.types.infer_dtype(values)
        if self.kind == "numbers":
            is_text = kind == "string" and pd.to_numeric(values, errors="coerce").notna().all()
            return as_numbers(values, "time") if holds_numbers(values) or is_text else None
        if self.kind == "durations":
            return np.asarray(pd.to_timedelta(values) / _DAY) if kind.startswith("timedelta") else None
        if self.kind == "dates":
            return self._days(values, kind)
        texts = [label(each) for each in values]
        if self.kind == "years":  # such as 2011-12
            spans = [_SPAN.fullmatch(text) for text in texts]
            years = [int(each[1]) for each in spans if each and (int(each[1]) + 1) % 100 == int(each[2])]
            return np.array(years, dtype=float) if len(years) == len(texts) else None
        if self.kind == "ordered":
            places = pd.Index(self.examples).get_indexer(texts)
            return places.astype(float) if places.min() >= 0 else None
        found = [_NUMBERED.fullmatch(folded(text)) for text in (*self.examples, *texts)]
        if not all(found) or len({(each[1].strip(), each[3].strip()) for each in found if each}) > 1:
            return None
        numbers = np.array([float(each[2]) for each in found[1:] if each])
        names = [texts[place] for place in np.unique(numbers, return_index=True)[1]]
        return numbers if chronological(names) == tuple(range(len(names))) else None

    def _days(self, values: pd.Series, kind: str) -> Array | None:
        if kind == "period":
            values = pd.Series(pd.PeriodIndex(values).to_timestamp())
        elif kind == "string":
            texts = [
                _QUARTER.sub(lambda q: f"{q[1]}-{3 * int(q[2]) - 2:02}", folded(text)) for text in values
            ]
            if not all(map(_ISO.fullmatch, texts)):
                readings = possible_days([*self.examples, *texts])
                if len(readings) != 1 or any(":" in text for text in texts):
                    return None
                self._check_century(texts, readings[0][len(self.examples) :])
                texts = list(map(str, readings[0][len(self.examples) :]))
            values = pd.Series(texts).str.upper()
        elif not kind.startswith("date"):
            return None
        with suppress(ValueError):
            moments = pd.to_datetime(values, utc=True, format="ISO8601" if kind == "string" else None)
            return np.asarray((moments - pd.Timestamp(0, tz="UTC")) / _DAY)
        return None

    def _check_century(self, texts: list[str], days: list[Any]) -> None:
        """A year of two digits up to 68 is read as 20xx, which a date of birth far in the future is not."""
        latest = int(np.argmax(days))
        if days[latest].year > pd.Timestamp.now().year + _YEARS_AHEAD and not re.search(
            r"\d{4}", texts[latest]
        ):
            raise InputError(
                f"The date {shown(texts[latest])} of {shown(self.name)} does not show its century. Write the "
                "years in full."
            )


def _column(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    if name not in frame.columns:
        raise unknown_column(name, frame.columns, f"the {role}")
    check_unique(frame, [name])
    if role == "time":
        check_complete(frame[name], role)
    return frame[name]


def _distinct(series: pd.Series) -> tuple[Array, pd.Series]:
    codes, distinct = pd.factorize(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        distinct = distinct.astype(series.cat.categories.dtype)
    return codes, pd.Series(distinct, name=series.name)


def _increases(numbers: Array | None) -> bool:
    return numbers is not None and bool((np.diff(numbers) > 0).all())
