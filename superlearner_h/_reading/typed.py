"""Formats whose columns have types: Stata, SPSS, SAS, R and Parquet."""

import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._support import InputError, require

from .grid import RawTable, match_columns
from .source import Source, check_bytes, check_shape
from .workbook import choose_part

ValueLabels = dict[str, dict[Any, str]]
Loader = Callable[[Source, Any, str | None], tuple[pd.DataFrame, ValueLabels]]


def find_loader(source: Source) -> Loader | None:
    """Recognize a format by its first bytes. Old Stata files have no mark, and go by their name."""
    head = source.content[:32]
    if head.startswith(b"<stata_dta>") or (source.suffix == ".dta" and b"\0" in head):
        return partial(_readstat, "read_dta")
    if head.startswith((b"$FL2", b"$FL3")):
        return partial(_readstat, "read_sav")
    if head.startswith(b"HEADER RECORD*******LIB"):
        return partial(_readstat, "read_xport")
    if head[12:16] == b"\xc2\xea\x81\x60":
        return partial(_readstat, "read_sas7bdat")
    if source.suffix == ".por":
        return partial(_readstat, "read_por")
    if head.startswith((b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0")) or source.suffix == ".rds":
        return _r_data
    return _parquet if head.startswith(b"PAR1") and b"\0" in source.content[:200] else None


def read_typed(
    loader: Loader, source: Source, wanted: Sequence[str], everything: bool, part: Any, encoding: str | None
) -> RawTable:
    """Load the file, and keep the wanted columns."""
    frame, labels = loader(source, part, encoding)
    check_shape(source.name, *frame.shape)
    header = [str(column) for column in frame.columns]
    positions = match_columns(source.name, header, wanted, everything)
    frame = frame.iloc[:, list(positions.values())].set_axis(list(positions), axis=1)
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    found = {name: labels[header[index]] for name, index in positions.items() if labels.get(header[index])}
    return RawTable(source.name, frame, header, found)


def _readstat(
    function: str, source: Source, part: Any, encoding: str | None
) -> tuple[pd.DataFrame, ValueLabels]:
    """Stata's `.a`, SPSS's user-defined missing values and SAS's special ones all come back as NaN."""
    import pyreadstat

    read = getattr(pyreadstat, function)
    options: dict[str, Any] = {"encoding": encoding} if encoding and function != "read_por" else {}
    _, meta = read(io.BytesIO(source.content), metadataonly=True, **options)
    check_shape(source.name, meta.number_rows or 0, meta.number_columns)
    catalog = Path(source.name).with_suffix(".sas7bcat")
    frame, meta = read(io.BytesIO(source.content), **options)
    if function == "read_sas7bdat" and catalog.is_file():
        formats = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
        return frame, {name: formats.get(key, {}) for name, key in meta.variable_to_label.items()}
    return frame, meta.variable_value_labels


def _parquet(source: Source, part: Any, encoding: str | None) -> tuple[pd.DataFrame, ValueLabels]:
    file = require("pyarrow.parquet", "formats", "Reading Parquet").ParquetFile(io.BytesIO(source.content))
    meta = file.metadata
    check_shape(source.name, meta.num_rows, meta.num_columns)
    check_bytes(
        source.name, sum(meta.row_group(group).total_byte_size for group in range(meta.num_row_groups))
    )
    frame = file.read().to_pandas(integer_object_nulls=True)
    return frame.reset_index(drop=not any(frame.index.names)), {}


def _r_data(source: Source, part: Any, encoding: str | None) -> tuple[pd.DataFrame, ValueLabels]:
    rdata = require("rdata", "formats", "Reading R data files")
    labels: ValueLabels = {}

    def dates(unit: str, values: Any, attributes: Any) -> Any:
        return pd.to_datetime(np.asarray(values, dtype=float), unit=unit)

    def data_frame(columns: Any, attributes: Any) -> Any:
        for name, column in columns.items():
            if isinstance(column, _Labelled):
                columns[name], labels[str(name)] = column.values, column.labels
        return rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](columns, attributes)

    classes = {"Date": partial(dates, "D"), "POSIXct": partial(dates, "s"), "data.frame": data_frame}
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **classes, "haven_labelled": _Labelled}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes, such as a tibble's, that have a usable parent
        extension = ".rda" if source.content.startswith(b"RD") else ".rds"
        parsed = rdata.parser.parse_data(source.content, extension=extension)
        objects = rdata.conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")
    objects = objects if isinstance(objects, dict) else {"data": objects}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise InputError(f"{source.name} holds no data frame. Save one with saveRDS() or save().")
    return frames[choose_part(source.name, list(frames), part, "data frame")], labels


class _Labelled:
    """A column that R's haven package imported from Stata or SPSS, with its labels and missing codes."""

    def __init__(self, values: Any, attributes: Any) -> None:
        series = pd.Series(values)
        unknown = series.isin(np.asarray(attributes.get("na_values", [])))
        if "na_range" in attributes:
            unknown |= series.between(*np.asarray(attributes["na_range"]))
        self.values = series.mask(unknown).to_numpy()
        codes = attributes.get("labels")
        names = next(iter(codes.coords.values())).values.tolist() if hasattr(codes, "coords") else []
        self.labels = dict(zip(np.ravel(codes).tolist(), names, strict=False))
