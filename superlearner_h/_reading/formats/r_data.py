"""R's `.rds` and `.RData`. rdata parses the file, and only the chosen columns of one frame are converted."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property
from itertools import zip_longest
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from superlearner_h._support import InputError, collected_warnings, folded, require, shown

from .selection import Loaded, Selection
from .source import Source, check_shape
from .workbook import choose_part

# Classes under which numbers mean what they say. Others, such as `integer64`, can use the bits differently.
_PLAIN = {
    "AsIs",
    "array",
    "avector",
    "difftime",
    "haven_labelled",
    "integer",
    "labelled",
    "matrix",
    "numeric",
}
_PLAIN |= {"double", "ts", "units"}
_DATES = {"Date": "D", "POSIXct": "s"}
_LATIN_1, _UTF_8 = 4, 8


class _NotUnderstoodError(Exception):
    """A column of a kind that cannot be read."""


@dataclass(frozen=True, eq=False)
class _Object:
    """A parsed R object."""

    node: Any
    encoding: str

    @property
    def kind(self) -> str:
        return str(self.node.info.type.name)

    @cached_property
    def attributes(self) -> dict[str, "_Object"]:
        return self._child(self.node.attributes).pairs() if self.node.attributes else {}

    def texts(self, attribute: str) -> list[Any]:
        return self.attributes[attribute].values().tolist() if attribute in self.attributes else []

    def pairs(self) -> dict[str, "_Object"]:
        """Read a list of tagged values, such as a workspace."""
        found, rest = {}, self
        while rest.kind == "LIST":
            found[self._text(self._child(rest.node.tag).node.value)] = self._child(rest.node.value[0])
            rest = self._child(rest.node.value[1])
        return found

    def items(self) -> list["_Object"]:
        return [self._child(node) for node in self.node.value]

    def values(self) -> np.ndarray:
        """Read a vector, with NaN or None for NA."""
        if self.kind == "STR":
            return np.array([self._text(node) for node in self.node.value], dtype=object)
        if self.kind not in ("LGL", "INT", "REAL"):
            raise _NotUnderstoodError("complex numbers" if self.kind == "CPLX" else "a list")
        return np.ma.filled(self.node.value.astype(float), np.nan)

    def _child(self, node: Any) -> "_Object":
        return _Object(node.referenced_object or node, self.encoding)

    def _text(self, node: Any) -> Any:
        flags = node.info.gp
        encoding = "latin-1" if flags & _LATIN_1 else "utf-8" if flags & _UTF_8 else self.encoding
        return None if node.value is None else node.value.decode(encoding)


def read_r_data(source: Source, selection: Selection) -> Loaded:
    """Load one data frame's columns. One that cannot be read is an error if it was asked for by name."""
    frame, notes = _choose_frame(source, selection)
    header, items = [name or "" for name in frame.texts("names")], frame.items()
    loaded = Loaded(header, {}, notes=notes)
    for name, position in selection.positions(source, header).items():
        try:
            loaded.columns[name] = _column(items[position])
        except _NotUnderstoodError as error:
            problem = f"The column {shown(name)} of {source.name} holds {error}, which is not understood"
            if name in selection.wanted:
                raise InputError(f"{problem}. In R, make it a plain vector, as with as.numeric().") from error
            loaded.warnings.append(f"{problem}, and was left out.")
            continue
        check_shape(source.name, len(loaded.columns[name]), len(header))
        if "POSIXct" in items[position].texts("class") and _zone(items[position]) is None:
            loaded.warnings.append(
                f"The times in {shown(name)} name no known time zone, so they are read in UTC, which can be "
                "another day than R shows you. In R, convert them with as.Date(), or set their tzone."
            )
        loaded.labels[name] = _labels(items[position])
    return loaded


def _choose_frame(source: Source, selection: Selection) -> tuple[_Object, list[str]]:
    rdata = require("rdata", "formats", "Reading R data files")
    try:
        with collected_warnings():  # about parts of objects that are not used
            parsed = rdata.parser.parse_data(source.content, extension=".rds")
    except (NotImplementedError, KeyError) as error:
        raise InputError(
            f"{source.name} holds an R object that cannot be read ({error}). Save the data frame alone, with "
            "saveRDS(), or as CSV."
        ) from error
    top = _Object(parsed.object, selection.encoding or "utf-8")
    objects = {"data": top} if _is_frame(top) else top.pairs()
    frames = dict(_frames(objects) if objects else _inside(top, ""))
    if not frames:
        raise InputError(f"{source.name} holds no data frame. Save one with saveRDS() or save().")
    # A workspace's own frames go before those in its lists, and keep their numbers.
    names = sorted(frames, key=lambda name: name.count("$"))
    part = selection.part
    if part is None:
        wanted = set(map(folded, selection.wanted))
        hits = {
            name: len(wanted & {folded(each or "") for each in frames[name].texts("names")}) for name in names
        }
        names = [name for name in names if hits[name] == max(hits.values())]
        names = [name for name in names if "$" not in name] or names
    elif part not in frames and len(inner := [name for name in names if name.endswith(f"${part}")]) == 1:
        part = inner[0]
    chosen = choose_part(source.name, names, part, "data frame")
    return frames[chosen], [f"The data frame {shown(chosen)} was read."] * (len(frames) > 1)


def _is_frame(each: _Object) -> bool:
    return each.kind == "VEC" and "data.frame" in each.texts("class")


def _frames(objects: dict[str, _Object]) -> Iterator[tuple[str, _Object]]:
    """Find the data frames among some objects, and in their lists, under names such as `study$data`."""
    for name, each in objects.items():
        yield from [(name, each)] if _is_frame(each) else _inside(each, f"{name}$")


def _inside(holder: _Object, prefix: str) -> Iterator[tuple[str, _Object]]:
    if holder.kind == "VEC":
        items = enumerate(zip_longest(holder.items(), holder.texts("names")), 1)
        yield from _frames({f"{prefix}{name or number}": each for number, (each, name) in items})


def _zone(column: _Object) -> tzinfo | None:
    """Return the time zone in which R shows a POSIXct, if it names one."""
    try:
        return ZoneInfo(column.texts("tzone")[0])
    except (IndexError, TypeError, ValueError, OSError, ZoneInfoNotFoundError):
        return None


def _column(column: _Object) -> pd.Series:
    values, classes = column.values(), column.texts("class")
    if np.prod(column.texts("dim")[1:]) > 1:
        raise _NotUnderstoodError("a matrix")
    if "factor" in classes:
        levels = np.array([None, *column.texts("levels")], dtype=object)
        dtype = (
            pd.CategoricalDtype(pd.Series(levels).dropna().unique(), True)
            if "ordered" in classes
            else "category"
        )
        return pd.Series(levels[np.nan_to_num(values).astype(int)], dtype=dtype)
    if "integer64" in classes:
        whole = np.ascontiguousarray(column.node.value, dtype=float).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    for name in _DATES.keys() & classes:
        times = pd.to_datetime(np.where(np.isinf(values), np.nan, values), unit=_DATES[name], errors="coerce")
        return pd.Series(times.tz_localize("UTC").tz_convert(_zone(column) or "UTC").tz_localize(None))
    if column.kind == "LGL":
        return pd.Series(values).astype("boolean")
    if column.kind != "STR" and classes and _PLAIN.isdisjoint(classes):
        raise _NotUnderstoodError(f"the class {shown(classes[0])}")
    series = pd.Series(values, dtype=values.dtype)
    # haven marks the codes that SPSS calls missing.
    unknown = series.isin(column.texts("na_values"))
    if "na_range" in column.attributes:
        unknown |= series.between(*column.texts("na_range"))
    return series.mask(unknown)


def _labels(column: _Object) -> dict[Any, str]:
    """Read the value labels of a column that haven imported from Stata or SPSS."""
    if "haven_labelled" not in column.texts("class") or "labels" not in column.attributes:
        return {}
    return dict(zip(column.texts("labels"), column.attributes["labels"].texts("names"), strict=False))
