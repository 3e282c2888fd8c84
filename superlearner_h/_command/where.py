"""`--where`: keep some rows of a file, by plain comparisons that are never evaluated as code."""

import operator
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from superlearner_h._support import InputError, counted, folded, label, listed, row_name, shown

from .flags import split_names

if TYPE_CHECKING:
    import pandas as pd

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CONDITION = re.compile(r"""\s*(?:"(.+?)"|(.+?))\s*(!=|<=|>=|==?|<|>)\s*(.*?)\s*""", re.DOTALL)


@dataclass(frozen=True)
class Condition:
    """A column, a sign and a value, as typed."""

    column: str
    sign: str
    value: str

    @classmethod
    def parse(cls, text: str) -> "Condition":
        """Split at the first sign. A column whose name holds one goes in double quotes."""
        if not (match := _CONDITION.fullmatch(text)) or not match[4]:
            raise InputError(
                f"--where {text!r} is no comparison. Write year=2014 or, in quotes for the shell, 'age>=15'."
            )
        return cls(match[1] or match[2], "=" if match[3] == "==" else match[3], match[4])

    def __str__(self) -> str:
        return f"{self.column} {self.sign} {self.value}"


def keep_rows(frame: "pd.DataFrame", conditions: list[Condition]) -> "pd.DataFrame":
    """Apply each condition in turn, and note what it leaves out. A missing value meets only `=NA`."""
    import pandas as pd

    kept, frame.attrs["rows"] = pd.Series(True, frame.index), len(frame)
    for condition in conditions:
        series = frame[condition.column]
        if condition.sign in _ORDERS:
            meets = _compare(series, condition)
        else:
            meets = _equal(series, condition, frame.attrs.get("value_labels", {}).get(condition.column, {}))
            meets = meets if condition.sign == "=" else ~meets & series.notna()
        lost, kept = kept & ~meets, kept & meets
        if not kept.any():
            raise InputError(
                f"No row is left after --where {condition}. Check the conditions, all of which must hold."
            )
        gaps = f", {unknown:,} of them with no value" if (unknown := series[lost].isna().sum()) else ""
        frame.attrs["notes"].append(f"{counted(lost.sum(), 'row')} left out by --where {condition}{gaps}.")
    return frame[kept]


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _equal(series: "pd.Series", condition: Condition, labels: dict[object, str]) -> "pd.Series":
    """Match any of the values, by its text, its number or its code. One that is never found is a mistake."""
    from superlearner_h._reading import on_day

    levels = list(series.dropna().unique())
    texts = [folded(label(level)) for level in levels]
    whole = [condition.value] if folded(condition.value) in texts else split_names(condition.value)
    meets = series.isin([])
    for value in (each.strip("'\"") if folded(each) not in texts else each for each in whole):
        number = _number(value)
        names = {folded(value), *(folded(name) for code, name in labels.items() if code == number)}
        found = [level for level, text in zip(levels, texts, strict=True) if text in names]
        found = [level for level in found if label(level) == value] or found
        if not found and number is not None:
            found = [level for level, text in zip(levels, texts, strict=True) if _number(text) == number]
        if not found or (series.dtype.kind == "M" and ":" not in value):
            found = on_day(levels, value)
        if not found and value != "NA":
            raise InputError(
                f"--where {condition}: {shown(value)} is not a value of {shown(series.name)}, which has "
                f"{listed(sorted(levels, key=label))}. Give one comparison to each --where."
            )
        meets |= series.isin(found) if found else series.isna()
    return meets


def _compare(series: "pd.Series", condition: Condition) -> "pd.Series":
    """Order numbers, or dates in any spelling that has one reading."""
    import pandas as pd

    from superlearner_h._reading import named_days

    limit: Any = _number(condition.value)
    if limit is not None and series.dtype.kind != "M":
        values, noun = pd.to_numeric(series.astype(object), errors="coerce"), "number"
    elif len(limits := named_days(condition.value)) == 1:
        values, limit, noun = _days(series, condition), pd.Timestamp(limits[0]), "date like 2014-03-31"
    else:
        raise InputError(
            f"--where {condition} must compare with a number or, for dates, with one like 2014-03-31. Give "
            "one comparison to each --where."
        )
    if (bad := (values.isna() & series.notna()).to_numpy()).any():
        raise InputError(
            f"--where {condition}: {shown(series[bad].iloc[0])} at {row_name(series, bad)} is no {noun}. "
            "Mark it with --missing, or list the values to keep, as in column=a,b."
        )
    return _ORDERS[condition.sign](values, limit)


def _days(series: "pd.Series", condition: Condition) -> "pd.Series":
    import pandas as pd

    from superlearner_h._reading import possible_days

    if series.dtype.kind == "M":
        return series.dt.tz_localize(None).dt.normalize()
    codes, distinct = pd.factorize(series)
    if len(readings := possible_days(distinct, skip_others=True)) > 1:
        raise InputError(
            f"--where {condition}: the dates of {shown(series.name)}, such as {shown(distinct[0])}, may have "
            "the day or the month first. Write them as 2014-03-31, or list the values to keep."
        )
    days = pd.to_datetime([*(readings[0] if readings else [None] * len(distinct)), None], errors="coerce")
    if days.max() > pd.Timestamp.now() and not re.search(r"\d{4}", str(distinct[days.argmax()])):
        raise InputError(
            f"--where {condition}: the date {shown(distinct[days.argmax()])} of {shown(series.name)} does "
            "not show its century. Write the years in full."
        )
    return pd.Series(days[codes], series.index)
