"""Decide whether a file's outcome is classes, and in what order."""

import argparse
from typing import TYPE_CHECKING, Any

from superlearner_h._support import InputError, folded, label, listed, shown

from .flags import split_names

if TYPE_CHECKING:
    import pandas as pd


def has_classes(args: argparse.Namespace, outcome: "pd.Series") -> bool:
    """Words that take three values or more can only be classes. Numbers need a flag."""
    import pandas as pd

    distinct = pd.Series(outcome.unique()).astype(object)
    are_words = len(distinct) > 2 and pd.to_numeric(distinct, errors="coerce").isna().all()
    return bool(args.classes or args.ordered is not None or are_words)


def as_classes(args: argparse.Namespace, outcome: "pd.Series", attrs: dict[str, Any]) -> "pd.Series":
    """Make the outcome a categorical, in the order that --ordered lists or else the file states.

    Value labels state an order only with --ordered, since unordered classes have codes too.
    """
    import pandas as pd

    labels = attrs["value_labels"].get(outcome.name, {}) if args.ordered is not None else {}
    stated = attrs["orders"].get(outcome.name, [labels[code] for code in sorted(labels)])
    places = {
        folded(label(name)): place for place, name in enumerate(split_names(args.ordered or "") or stated)
    }
    found = {each: places.get(folded(label(each))) for each in outcome.unique()}
    if absent := [each for each, place in found.items() if place is None]:
        if args.ordered:
            raise InputError(
                f"--ordered must list every class of {shown(outcome.name)}, from the lowest to the highest, "
                f"and lacks {listed(absent)}. A name that holds a comma goes in double quotes."
            )
        return outcome.astype(object).astype("category")
    return outcome.astype(object).astype(
        pd.CategoricalDtype(sorted(found, key=lambda each: found[each] or 0), True)
    )
