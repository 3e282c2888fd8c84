"""The flags that the two commands share."""

import argparse
import csv
from collections.abc import Callable
from typing import Any

FILE_HELP = "CSV, TSV, Excel, Stata, SPSS, SAS, R data or Parquet; - is standard input"


def split_names(text: str) -> list[str]:
    """Split a list of columns at commas. A name that holds one goes in double quotes."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), []) if name.strip()]


def add_list(group: Any, flag: str, description: str) -> None:
    """Add a flag that takes column names, and may be repeated."""
    group.add_argument(flag, type=split_names, action="extend", default=[], metavar="a,b", help=description)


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
    group.add_argument(
        "--where",
        action="append",
        default=[],
        metavar="CONDITION",
        help="keep the rows that meet it, such as year=2014 or 'age>=15'; repeatable",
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
        "--library", metavar="NAME", help="default, thorough, glm, paper, or your own as module:attribute"
    )
    group.add_argument(
        "--seed", type=int, default=0, metavar="N", help="the seed of folds and learners (default 0)"
    )
    group.add_argument(
        "--jobs", type=int, metavar="N", help="workers; -1 is all cores. The numbers do not change"
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    return group


def fraction(text: str) -> float:
    """Read a number such as 0.5 or 1/3."""
    top, _, bottom = text.partition("/")
    try:
        return float(top) / float(bottom or 1)
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.5 or 1/3") from None


def flags_of(group: Any) -> Callable[..., None]:
    """Return what adds a flag to the group. A flag `takes` a named value, one of some choices, or nothing."""

    def add(flag: str, takes: str | list[str], text: str, **options: Any) -> None:
        kind = (
            {"choices": takes}
            if isinstance(takes, list)
            else {"metavar": takes}
            if takes
            else {"action": "store_true"}
        )
        group.add_argument(flag, help=text, **kind | options)

    return add
