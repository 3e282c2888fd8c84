"""The table that `superlearner-h predict` writes."""

import argparse
from typing import TYPE_CHECKING, Any

import superlearner_h
from superlearner_h._support import InputError, label, shown

if TYPE_CHECKING:
    import pandas as pd


def is_classifier(ensemble: Any) -> bool:
    """Tell the two estimators apart."""
    return isinstance(ensemble, superlearner_h.SuperLearnerClassifier)


def by_class(table: "pd.DataFrame", stem: str) -> "pd.DataFrame":
    """Name each class's column after what it holds, so that it cannot be taken for an id."""
    return table.rename(columns=lambda name: f"{stem}_{label(name)}")


def prediction_table(
    ensemble: Any, frame: "pd.DataFrame", ids: list[str], args: argparse.Namespace
) -> "pd.DataFrame":
    """Predict at the level asked for, in the file's order, after the columns of `ids`."""
    weights, copied = frame[args.weights] if args.weights else None, list(dict.fromkeys([*ids, *args.keep]))
    by_row = args.level == "individual"
    table = (_rows if by_row else _means)(ensemble, frame, weights, args)
    if taken := {"prediction", "lower", "upper", *table.columns} & set(copied):
        raise InputError(f"The column {shown(taken.pop())} has the name of an output. Rename it.")
    if by_row:
        return frame[copied].assign(**{name: column.to_numpy() for name, column in table.items()})
    return (table.loc[frame.set_index(ids).index.unique()] if ids else table).reset_index()


def _means(ensemble: Any, frame: "pd.DataFrame", weights: Any, args: argparse.Namespace) -> "pd.DataFrame":
    level = ensemble.subcluster if args.level == "subcluster" else None
    if args.interval is not None:
        return ensemble.predict_intervals(frame, None, weights, confidence=args.interval, level=level)
    means = ensemble.predict_clusters(frame, None, weights, level=level)
    return by_class(means, "share") if is_classifier(ensemble) else means.to_frame()


def _rows(ensemble: Any, frame: "pd.DataFrame", weights: Any, args: argparse.Namespace) -> "pd.DataFrame":
    import pandas as pd

    from superlearner_h._reading import find_level

    chosen = {}
    if args.label is not None:
        chosen["label"] = find_level(pd.Series(ensemble.classes_, name="outcome"), args.label, "--label", {})
    if args.interval is not None:
        table = ensemble.predict_intervals(frame, None, weights, confidence=args.interval, level="individual")
    elif is_classifier(ensemble):
        chances = pd.DataFrame(ensemble.predict_proba(frame, None, weights), frame.index, ensemble.classes_)
        table = by_class(chances, "probability")
        table.insert(0, "prediction", chances.idxmax(axis=1))
    else:
        table = pd.DataFrame({"prediction": ensemble.predict(frame, None, weights)}, frame.index)
    if not args.explain:
        return table
    parts = ensemble.explain(frame, None, weights, **chosen)
    if is_classifier(ensemble):
        usual = ensemble.classes_[1] if len(ensemble.classes_) == 2 else table.prediction
        table["explained_class"] = chosen.get("label", usual)
    taken = {*table.columns, *args.keep}
    return pd.concat(
        [table, parts.rename(columns=lambda name: f"{name} (part)" if name in taken else name)], axis=1
    )
