"""Read the dates, months, quarters or numbers in names of times, to match them or put them in order."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import Any

import numpy as np

from superlearner_h._support import folded

from .kinds import DATE_TEXT

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:end]: month for month, name in enumerate(_NAMES.split(), 1) for end in (3, 4, 9)}
_QUARTER = re.compile(r"(?<![a-z])q(?:uarter|tr)? ?([1-4])(?!\d)|(?<!\d)([1-4])(?:q|\w\w quarter)(?= ?\d\d)")
# The ways to write a date: B is a month by name or a quarter, and Y and y are years of four and two digits.
_WITH_YEAR = ["Ymd", "dmY", "mdY", "dmy", "mdy", "dBY", "BdY", "YBd", "dBy", "Bdy", "YB", "BY", "Ym", "mY"]
_SHORT_YEAR, _NO_YEAR = ["By", "yB"], ["B", "Bd", "dB"]
_ONE_NUMBER = re.compile(r"(\D*?)((?:(?<!\w)-)?\d+(?:\.\d+)?)(\D*)")
_BACKWARDS = re.compile(r"(?<![a-z])(before|prior|ago|earlier|pre)(?![a-z])|^t ?- ?\d$")
_YEAR = re.compile(r"(?<![a-z])(?:study ?)?(?:year|yr|fy|y)\W?(\d\d?)(?!\d)")


def chronological(names: Sequence[str]) -> tuple[int, ...] | None:
    """Return the names' places from first to last, or None unless every reading of them gives one order."""
    texts = list(map(folded, names))
    if len(texts) == 1:
        return (0,)
    if any(map(_BACKWARDS.search, texts)):
        return None
    readings = _as_dates(texts)
    readings = _as_numbers(texts) if readings is None else readings
    orders = {tuple(sorted(range(len(texts)), key=keys.__getitem__)) for keys in readings}
    return (
        orders.pop() if len(orders) == 1 and all(len(set(keys)) == len(keys) for keys in readings) else None
    )


def calendar_readings(names: Sequence[str]) -> list[list[datetime]]:
    """Return each reading of the names as days, months or quarters. "2019 term 2" has none."""
    texts = list(map(folded, names))
    for text in texts:
        has_words = re.search("[a-z]", re.sub(r"[ t]\d\d?:\d\d.*", "", text))
        if has_words and "B" not in _date_parts(text):
            return []
    return _as_dates(texts) or []


def possible_days(values: Iterable[Any], *, skip_others: bool = False) -> list[list[date | None]]:
    """Return each reading of these dates, or texts, as calendar days: 01/02/2021 alone has two.

    A value that is no date leaves no reading, or with `skip_others` is None.
    """
    texts = [folded(str(each)) for each in values]
    parts = [_date_parts(text) if re.fullmatch(DATE_TEXT, text, re.IGNORECASE) else "" for text in texts]
    readings: list[list[date | None]] = []
    for letters in (each for each in _WITH_YEAR if "d" in each and any(parts)):
        with suppress(ValueError):
            days = [None if skip_others and not each else _parse(each, letters).date() for each in parts]
            readings += [days] * (days not in readings)
    return readings


def on_day(levels: list[Any], wanted: Any) -> list[Any]:
    """List the levels that fall on the `wanted` day, however each is written, unless readings disagree."""
    days = named_days(wanted)
    matches = {
        tuple(place for place, each in enumerate(reading) if each == day)
        for reading in (possible_days(levels, skip_others=True) if days else [])
        for day in days
    } - {()}
    return [levels[place] for place in matches.pop()] if len(matches) == 1 else []


def named_days(value: Any) -> list[date | None]:
    """List the whole days that a value can mean. A time of day, other than midnight, is none."""
    has_time = re.search(r"[ T]\d\d?:\d\d", str(value).replace(" 00:00:00", "", 1))
    return [] if has_time else [day for (day,) in possible_days([value])]


def _parse(parts: str, letters: str) -> datetime:
    return datetime.strptime(parts, " ".join("B%m" if each == "B" else f"%{each}" for each in letters))


def _as_dates(texts: list[str]) -> list[list[Any]] | None:
    """Return each reading as dates, or None if these are no dates."""
    parts, readings = list(map(_date_parts, texts)), {}
    if all(map(_YEAR.search, texts)):  # the number counts years, which may start in any month
        return None if not any("B" in _date_parts(_QUARTER.sub("", text)) for text in texts) else []
    has_days = not any(map(_QUARTER.search, texts))
    for letters in (each for each in _WITH_YEAR + _SHORT_YEAR + _NO_YEAR if has_days or "d" not in each):
        with suppress(ValueError):
            readings[letters] = [_parse(each, letters) for each in parts]
    for letters in readings.keys() & _SHORT_YEAR:  # in Nov-21, Dec-21, Jan-22, these are years and not days
        if np.diff(np.unique([each.year for each in readings[letters]])).max(initial=1) == 1:
            return [readings[letters]]
    for letters in readings.keys() & _NO_YEAR:  # Nov, Dec, Jan may well span two years
        months = np.unique([each.month for each in readings[letters]])
        if np.diff(months).max(initial=0) >= 2 * (months[0] + 12 - months[-1]):
            return []
    return list(readings.values()) or None


def _date_parts(text: str) -> str:
    """Keep the numbers, and write a month, or the first of a quarter, as `B` and its number."""
    text = _QUARTER.sub(lambda found: f" {_NAMES.split()[3 * int(found[1] or found[2]) - 3]} ", text)
    words = re.findall(r"[a-z]+|\d+", re.sub(r"[ t]\d\d?:\d\d.*", "", text))
    return " ".join(
        word if word.isdigit() else f"B{_MONTHS[word]}" for word in words if word.isdigit() or word in _MONTHS
    )


def _as_numbers(texts: list[str]) -> list[list[Any]]:
    """Read texts that differ only in their numbers. A year comes first, and the others in either order."""
    single = [_ONE_NUMBER.fullmatch(re.sub(r"(?<=\d)(st|nd|rd|th)\b|s\b", "", text)) for text in texts]
    if all(single) and len({(found[1].strip(), found[3].strip()) for found in single if found}) == 1:
        numbers = [found[2] for found in single if found]
        readings: list[list[Any]] = [list(map(float, numbers))]
        if all(re.fullmatch(r"\d+\.[1-9]\d*", each) for each in numbers):  # wave 1.10 may follow wave 1.9
            readings.append([tuple(map(int, each.split("."))) for each in numbers])
        return readings
    if len({re.sub(r"\d+", "0", text) for text in texts}) > 1:
        return []
    years = [list(map(int, _YEAR.findall(text) + re.findall(r"\d{4}", text))) for text in texts]
    others = [list(map(int, re.findall(r"\d+", re.sub(r"(?<=\d):", "", text)))) for text in texts]
    return [[(*year, *rest[::step]) for year, rest in zip(years, others, strict=True)] for step in (1, -1)]
