"""What the two commands share. Nothing heavy is imported until a command runs."""

import argparse
import csv
import importlib
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from superlearner_h._lazy import MissingExtraError, require
from superlearner_h._messages import InputError, shown
from superlearner_h._text import bullets, grouped_by_value, paragraph, printable

if TYPE_CHECKING:
    import pandas as pd

FILE_HELP = "CSV, TSV, Excel, Stata, SPSS, SAS, R data or Parquet; - is standard input"


def names(text: str) -> list[str]:
    """Split a list of columns at commas. A name that holds one goes in double quotes."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), []) if name.strip()]


def add_list(group: Any, flag: str, description: str) -> None:
    """Add a flag that takes column names, and may be repeated."""
    group.add_argument(flag, type=names, action="extend", default=[], metavar="a,b", help=description)


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `read_table`."""
    group = parser.add_argument_group("reading the file")
    add_list(group, "--categorical", "columns whose values, such as numeric codes, are categories")
    add_list(group, "--numeric", "columns of quantities, despite value labels or leading zeros")
    group.add_argument(
        "--missing",
        action="append",
        default=[],
        metavar="[COLUMN=]VALUE",
        help="a value that means missing; repeatable",
    )
    group.add_argument(
        "--join", metavar="FILE", help="a file of cluster-level columns, joined by the cluster id"
    )
    group.add_argument("--sheet", help="a workbook's sheet or an R file's data frame, by name or number")
    group.add_argument("--header-row", type=int, metavar="N", help="the header's line, if it is not found")
    group.add_argument("--encoding", help="such as cp1251, for text that is not Unicode")
    group.add_argument("--delimiter", help="one character, or tab, if it is not found")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")


def add_fitting_options(parser: argparse.ArgumentParser) -> Any:
    """Add the flags that choose the learners and where they run."""
    group = parser.add_argument_group("fitting")
    group.add_argument(
        "--library", metavar="NAME", help="default, glm, paper, or your own as module:attribute"
    )
    group.add_argument(
        "--seed", type=int, default=0, metavar="N", help="the seed of folds and learners (default 0)"
    )
    group.add_argument(
        "--jobs", type=int, metavar="N", help="workers; -1 is all cores. The numbers do not change"
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    return group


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
    from superlearner_h._reading.table import Request, read_files

    kinds = kinds | dict.fromkeys(args.numeric, "numeric") | dict.fromkeys(args.categorical, "categorical")
    kinds |= {cluster: "id"} if cluster else {}
    if args.join and not cluster:
        raise InputError("--join matches rows by the cluster id, and this model has none.")
    missing: list[tuple[str | None, Any]] = [
        (name, "NA") for name in never_na if name not in args.categorical
    ]
    for item in args.missing:
        column, equals, value = item.partition("=") if not item.startswith(("<", ">")) else ("", "", item)
        missing += [(column if equals else None, each) for each in (value or item, *names(value or item))]
    options = (args.sheet, args.header_row, args.encoding, args.delimiter, args.decimal)
    frame = read_files(args.file, Request(columns, everything, kinds, missing, *options), args.join, cluster)
    for message in frame.attrs["warnings"]:
        warnings.warn(message, stacklevel=1)
    return frame


def describe_input(frame: "pd.DataFrame") -> str:
    """Say how each column was read."""
    attrs = frame.attrs
    heading = paragraph(f"Read {len(frame):,} rows from {' and '.join(attrs['sha256'])}")
    return f"{heading}\n{bullets([*grouped_by_value(attrs['columns']), *attrs['notes'], *attrs['warnings']])}"


def print_json(content: dict[str, Any], frame: "pd.DataFrame") -> None:
    """Print a result, with how its input was read."""
    from superlearner_h._json import plain

    reading = {key: frame.attrs[key] for key in ("columns", "notes", "warnings", "sha256")}
    print(json.dumps(plain(content | {"input": {"rows": len(frame), **reading}}), indent=2, allow_nan=False))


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
def workers(args: argparse.Namespace) -> Iterator[int | None]:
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


def run(program: str, action: Callable[[], None]) -> int:
    """Run a command. Bad input gives status 2 and one message; warnings go to standard error."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter(
            "default", UserWarning
        )  # they are part of the output, whatever PYTHONWARNINGS says
        warnings.showwarning = lambda message, *_, **__: print(
            f"{program}: warning: {printable(message)}", file=sys.stderr
        )
        try:
            action()
            sys.stdout.flush()
        except (InputError, MissingExtraError) as error:
            print(f"{program}: error: {printable(error)}", file=sys.stderr)
            return 2
        except MemoryError:
            print(
                f"{program}: error: Out of memory. Use fewer covariates or rows, or --library glm.",
                file=sys.stderr,
            )
            return 2
        except KeyboardInterrupt:
            print(f"{program}: interrupted", file=sys.stderr)
            return 130
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
    return 0
