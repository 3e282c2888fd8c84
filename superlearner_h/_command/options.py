"""Act on the shared flags: read the file, find the library, and reach the workers."""

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from superlearner_h._support import OUR_PACKAGES, InputError, folded, require, shown

from .flags import split_names
from .where import Condition, keep_rows

if TYPE_CHECKING:
    import pandas as pd

Read = TypeVar("Read")
_LISTS = (
    "covariates",
    "post_baseline",
    "subgroup",
    "describe",
    "categorical",
    "numeric",
    "keep",
    "balance",
    "match",
)


def read_input(
    args: argparse.Namespace,
    columns: Sequence[str],
    kinds: dict[str, str],
    *,
    cluster: Sequence[str],
    everything: bool = False,
    never_na: Sequence[str] = (),
    optional: Sequence[str] = (),
) -> "pd.DataFrame":
    """Read the command's file. `cluster` lists the id's columns. In `never_na`, NA can only mean missing."""
    from superlearner_h._reading import Request, read_files

    ids = {name: kind for name, kind in kinds.items() if kind == "id"}
    kinds = (
        kinds | dict.fromkeys(args.numeric, "numeric") | dict.fromkeys(args.categorical, "categorical") | ids
    )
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
    conditions = [Condition.parse(text) for text in args.where]
    columns = [*columns, *(each.column for each in conditions)]
    request = Request(columns, everything, kinds, missing, *_format(args))
    named = set(map(folded, request.names))
    request = replace(request, optional=[name for name in optional if name not in named and not args.join])
    frame = read_files(args.file, request, args.join, cluster)
    for message in frame.attrs["warnings"]:
        warnings.warn(message, stacklevel=1)
    return keep_rows(frame, conditions) if conditions else frame


def with_whole_names(args: argparse.Namespace, read: Callable[[], Read]) -> Read:
    """Call `read`. If a column is absent because a list was split at a comma in its name, join it again."""
    from superlearner_h._reading import AbsentColumnError, open_source

    if args.file == "-":  # standard input can be read only once
        args.file = open_source(args.file)
    try:
        return read()
    except AbsentColumnError as error:
        given = {flag: names for flag in _LISTS if isinstance(names := getattr(args, flag, None), list)}
        if (joined := {flag: _rejoined(names, error.header) for flag, names in given.items()}) == given:
            raise
    vars(args).update(joined)
    return read()


def _rejoined(names: list[str], header: Sequence[str]) -> list[str]:
    columns = {tuple(map(folded, name.split(","))): name for name in header}
    found, rest = [], tuple(names)
    while rest:
        keys = tuple(map(folded, rest))
        count = next((count for count in range(1, len(keys) + 1) if keys[:count] in columns), 1)
        found.append(columns[keys[:count]] if count > 1 else rest[0])
        rest = rest[count:]
    return found


def id_flag(args: argparse.Namespace, text: str | list[str] | None) -> list[str]:
    """List the columns of an id. Commas part them, unless the file has a column of that very name."""
    from superlearner_h._reading import Request, has_column, open_source

    if isinstance(text, list):
        return text
    if text is None or len(names := split_names(text)) < 2:
        return [] if text is None else [text]
    args.file = open_source(args.file)  # standard input can be read only once
    whole = has_column(args.file, Request([text, *names], False, {}, (), *_format(args)), text)
    return [text] if whole else names


def _format(args: argparse.Namespace) -> tuple[Any, ...]:
    return args.sheet, args.header_row, args.encoding, args.delimiter, args.decimal


def find_library(name: str | None) -> Any:
    """Pass a name through, or import `module:attribute`, looking in the current folder too."""
    if name is None or ":" not in name:
        return name
    module, _, attribute = name.rpartition(":")
    module = module.removesuffix(".py")
    if module in OUR_PACKAGES and os.path.isfile(f"{module}.py"):
        raise InputError(f"{module}.py has the name of one of superlearner-h's packages. Rename that file.")
    allow_local_imports()
    try:
        return getattr(importlib.import_module(module), attribute)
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
