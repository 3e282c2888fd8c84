"""What the parsers of `htmle` share."""

import argparse
from collections.abc import Callable
from typing import Any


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
