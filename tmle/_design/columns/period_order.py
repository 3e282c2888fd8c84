"""The order of periods: as the user gives it, as the column's type has it, or as its text shows."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._reading import Ids, chronological, find_level, holds_numbers
from superlearner_h._support import InputError, folded, label, listed, shown

ASK_FOR_ORDER = "List the periods from first to last, with period_order=[...] (--period-order)."


def in_order(
    periods: Ids, frame: pd.DataFrame, given: Sequence[Any] | None, baseline: Sequence[Any]
) -> tuple[Ids, bool]:
    """Renumber the periods from first to last. Also tell whether their order is known."""
    names, series = list(periods.names), frame[periods.names.name]
    labels = frame.attrs.get("value_labels", {}).get(series.name, {})
    order: list[Any] | None
    if given is not None:
        order = matched(periods.names, given, labels)
        if lacking := [name for name in names if order.count(name) != 1]:
            raise InputError(
                f"period_order must name each period of {shown(series.name)} once, and does not for "
                f"{listed(lacking)}. {ASK_FOR_ORDER}"
            )
    else:
        stored = stored_order(frame, series.name)
        order = _inferred(periods.names, matched(periods.names, stored, {}), baseline)
    if order is None:
        return periods, False
    places = periods.names.get_indexer(order)
    codes = np.append(np.argsort(places), -1)[periods.codes]
    return replace(periods, codes=codes, names=periods.names[places]), True


def stored_order(frame: pd.DataFrame, column: Hashable) -> list[Any]:
    """List the levels of an ordered category, or the value labels by their codes, whether used or not."""
    series = frame[column]
    if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.ordered:
        return list(series.cat.categories)
    labels = frame.attrs.get("value_labels", {}).get(column, {})
    return list(frame.attrs.get("orders", {}).get(column, [labels[code] for code in sorted(labels)]))


def matched(names: pd.Index, wanted: Sequence[Any], labels: Mapping[Any, str]) -> list[Any]:
    """Find each wanted period. One that the data lack is passed over."""
    found, series = [], names.to_series()
    for each in wanted:
        with suppress(InputError):
            found.append(find_level(series, each, "period_order", labels))
    return found


def _inferred(names: pd.Index, stored: list[Any], baseline: Sequence[Any]) -> list[Any] | None:
    """A `stored` order that is merely alphabetical, as Stata's `encode` gives, yields to the text's own."""
    stored = list(dict.fromkeys(stored))
    is_stored = len(stored) == len(names)
    if is_stored and all(stored != sorted(stored, key=key) for key in (str, lambda x: folded(str(x)))):
        return stored
    if holds_numbers(names.to_series()) or names.inferred_type.startswith(
        ("date", "time", "period", "inter")
    ):
        return sorted(names)
    first = [name for name in names if name in baseline]  # such as "baseline", before "month 3"
    for start in ([], first):
        rest = [name for name in names if name not in start]
        if (order := chronological(list(map(label, rest)))) is not None:
            return [*start, *(rest[place] for place in order)]
    return stored if is_stored else None
