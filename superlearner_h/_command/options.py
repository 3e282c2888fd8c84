"""Act on the shared flags: read the file, find the library, and reach the workers."""

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from superlearner_h._support import InputError, require, shown

from .flags import split_names

if TYPE_CHECKING:
    import pandas as pd


def read_input(
    args: argparse.Namespace,
    columns: Sequence[str],
    kinds: dict[str, str],
    *,
    cluster: str | None,
    everything: bool = False,
    never_na: Sequence[str] = (),
) -> "pd.DataFrame":
    """Read the command's file. In the `never_na` columns, NA can only mean missing."""
    from superlearner_h._reading import Request, read_files

    kinds = kinds | dict.fromkeys(args.numeric, "numeric") | dict.fromkeys(args.categorical, "categorical")
    kinds |= {cluster: "id"} if cluster else {}
    if args.join and not cluster:
        raise InputError("--join matches rows by the cluster id, and this model has none.")
    missing: list[tuple[str | None, Any]] = [
        (name, "NA") for name in never_na if name not in args.categorical
    ]
    for item in args.missing:
        column, equals, value = item.partition("=") if not item.startswith(("<", ">")) else ("", "", item)
        missing += [
            (column if equals else None, each) for each in (value or item, *split_names(value or item))
        ]
    options = (args.sheet, args.header_row, args.encoding, args.delimiter, args.decimal)
    frame = read_files(args.file, Request(columns, everything, kinds, missing, *options), args.join, cluster)
    for message in frame.attrs["warnings"]:
        warnings.warn(message, stacklevel=1)
    return frame


def find_library(name: str | None) -> Any:
    """Pass a name through, or import `module:attribute`, looking in the current folder too."""
    if name is None or ":" not in name:
        return name
    module, _, attribute = name.rpartition(":")
    allow_local_imports()
    try:
        return getattr(importlib.import_module(module.removesuffix(".py")), attribute)
    except Exception as error:  # the user's module can fail in any way
        raise InputError(
            f"Cannot load the library {shown(name)} ({type(error).__name__}: {error}). Write "
            "module:attribute, with the module installed or in the current folder."
        ) from error


def allow_local_imports() -> None:
    """Let modules in the current folder be imported, after the installed ones."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


@contextmanager
def connected_workers(args: argparse.Namespace) -> Iterator[int | None]:
    """Connect to a Dask scheduler if one is named, and give `n_jobs`."""
    if args.scheduler is None:
        yield args.jobs
        return
    from joblib import parallel_config

    distributed = require("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(args.scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {args.scheduler} ({error}). Check the address."
        ) from error
    with client, parallel_config("dask", client=client):
        yield -1
