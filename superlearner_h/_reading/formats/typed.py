"""Formats whose columns have types: Stata, SPSS, SAS, R and Parquet."""

import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._support import require

from .frames import as_column, plain_column
from .grid import RawTable
from .r_data import read_r_data
from .selection import Loaded, Selection
from .source import Source, check_bytes, check_shape

Loader = Callable[[Source, Selection], Loaded]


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
        return read_r_data
    return _parquet if head.startswith(b"PAR1") and b"\0" in source.content[:200] else None


def read_typed(loader: Loader, source: Source, selection: Selection) -> RawTable:
    """Load the wanted columns."""
    loaded = loader(source, selection)
    frame = pd.DataFrame({name: plain_column(series) for name, series in loaded.columns.items()})
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    labels = {name: each for name, each in loaded.labels.items() if each}
    return RawTable(
        source.name, frame, loaded.header, labels, loaded.notes, loaded.warnings, titles=loaded.titles
    )


def _readstat(function: str, source: Source, selection: Selection) -> Loaded:
    """Stata's `.a`, SPSS's user-defined missing values and SAS's special ones all come back as NaN."""
    import pyreadstat

    read, encoding = getattr(pyreadstat, function), selection.encoding
    options: dict[str, Any] = {"encoding": encoding} if encoding and function != "read_por" else {}
    _, meta = read(io.BytesIO(source.content), metadataonly=True, **options)
    check_shape(source.name, meta.number_rows or 0, meta.number_columns)
    header = list(meta.column_names)
    chosen = {name: header[index] for name, index in selection.positions(source, header).items()}
    frame, meta = read(io.BytesIO(source.content), usecols=list(chosen.values()) or header[:1], **options)
    check_shape(source.name, *frame.shape)
    labels, catalog = meta.variable_value_labels, Path(source.name).with_suffix(".sas7bcat")
    if function == "read_sas7bdat" and catalog.is_file():
        formats = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
        labels = {name: formats.get(key, {}) for name, key in meta.variable_to_label.items()}
    single = [name for name, kind in meta.readstat_variable_types.items() if kind == "float"]
    frame = frame.astype({name: np.float32 for name in single if frame[name].dtype == np.float64})
    return Loaded(
        header,
        {name: frame[own] for name, own in chosen.items()},
        {name: labels.get(own, {}) for name, own in chosen.items()},
        titles={
            name: title for name, own in chosen.items() if (title := meta.column_names_to_labels.get(own))
        },
    )


def _parquet(source: Source, selection: Selection) -> Loaded:
    file = require("pyarrow.parquet", "formats", "Reading Parquet").ParquetFile(io.BytesIO(source.content))
    meta, schema = file.metadata, file.schema_arrow
    check_shape(source.name, meta.num_rows, meta.num_columns)
    check_bytes(
        source.name, sum(meta.row_group(group).total_byte_size for group in range(meta.num_row_groups))
    )
    # pandas writes its index last, as a column or, for a range, in the metadata alone.
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    spans = {
        each["name"]: range(each["start"], each["stop"], each["step"])
        for each in index
        if isinstance(each, dict) and each["name"]
    }
    # Arrow keeps that metadata when rows or columns are selected, and it then describes another table.
    ranges = {
        name: span for name, span in spans.items() if len(span) == meta.num_rows and name not in schema.names
    }
    stored = [each for each in index if each in schema.names and not each.startswith("__index_level_")]
    header = [*ranges, *stored, *(name for name in schema.names if name not in index)]
    columns = {}
    for name, position in selection.positions(source, header).items():
        own = header[position]
        if own in ranges:
            columns[name] = pd.Series(ranges[own])
        else:
            copy = header[:position].count(own)
            columns[name] = pd.Series(as_column(file.read([own]).column(copy)))
    return Loaded(header, columns)
