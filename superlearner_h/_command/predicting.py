"""What `superlearner-h` does with a saved model: take in a history, and predict."""

import argparse
import copy
import sys
import warnings
from typing import TYPE_CHECKING, Any

import superlearner_h
from superlearner_h._support import (
    InputError,
    as_csv,
    as_names,
    check_output,
    counted,
    write_atomically,
)

from .console import describe_input, print_json, reading_of
from .options import allow_local_imports, read_input, with_whole_names
from .tables import by_class, is_classifier, prediction_table

if TYPE_CHECKING:
    import pandas as pd

    from superlearner_h._estimator import Estimator, Model


class UsualLevel(str):
    """The default of --level, which --explain may replace."""


def run_predict(args: argparse.Namespace) -> None:
    """Load an ensemble, and write its predictions."""
    from superlearner_h._estimator import Estimator, fitted_parts

    _check_flags(args)
    if args.trusted:
        allow_local_imports()
    ensemble = superlearner_h.load(args.model, trusted=args.trusted)
    if not isinstance(ensemble, Estimator):
        raise InputError(f"{args.model} holds a pipeline, which reads its own columns. Predict from Python.")
    model, _ = fitted_parts(ensemble)
    _check_classes(args, ensemble)
    cluster, inner = _names(ensemble.cluster), _names(ensemble.subcluster)
    if not all(isinstance(name, str) for name in model.names) or (not cluster and model.grouped):
        raise InputError(
            f"{args.model} was fitted without column names, or with groups=. Predict from Python, or fit it "
            "again on a data frame, with cluster=."
        )
    if args.level == "subcluster" and not inner:
        raise InputError(f"{args.model} has no subclusters. Fit it with --subcluster.")
    ids = list(dict.fromkeys([*cluster, *inner]))
    kinds = {
        str(column.name): "numeric" if column.levels is None else "categorical" for column in model.columns
    }
    kinds |= dict.fromkeys(ids, "id")
    for clock in filter(None, [model.clock, *model.dates]):
        if clock.kind != "numbers":
            del kinds[str(clock.name)]
    wanted, history = [*map(str, model.names), *filter(None, [args.weights])], None
    if args.history:
        ensemble, history = _updated(ensemble, model, args, wanted, kinds)

    def read() -> "pd.DataFrame":
        kept = {name: "text" for name in args.keep if name not in wanted}
        return read_input(args, [*wanted, *args.keep], kept | kinds, cluster=cluster)

    frame = with_whole_names(args, read)
    table = prediction_table(ensemble, frame, cluster if args.level == "cluster" else ids, args)
    print(describe_input(frame), file=sys.stderr)
    if args.out:
        write_atomically(args.out, as_csv(table).encode())
    if args.json:
        content = {"level": args.level, "predictions": table.to_dict("records"), "history": history}
        print_json(content | effects_content(ensemble), frame)
    elif not args.out:
        sys.stdout.write(as_csv(table))


def effects_content(ensemble: "Estimator") -> dict[str, Any]:
    """Return the JSON keys of the known clusters and subclusters."""
    tables = {name: getattr(ensemble, f"{name}_", None) for name in ("cluster_effects", "subcluster_effects")}
    if is_classifier(ensemble):
        tables = {name: None if each is None else by_class(each, "effect") for name, each in tables.items()}
    return {
        name: None
        if table is None
        else [{"id": id_, **row} for id_, row in zip(table.index, table.to_dict("records"), strict=True)]
        for name, table in tables.items()
    }


def with_outcomes(frame: "pd.DataFrame", outcome: str) -> "pd.DataFrame":
    """Leave out the rows that have no outcome, and say so."""
    kept = frame[frame[outcome].notna()]
    if len(kept) < len(frame):
        frame.attrs["warnings"].append(
            f"{counted(len(frame) - len(kept), 'row')} with no {outcome} left out."
        )
        warnings.warn(frame.attrs["warnings"][-1], stacklevel=1)
    return kept


def _check_flags(args: argparse.Namespace) -> None:
    check_output(args.out, args.file, args.join, args.model, args.history)
    if args.explain and isinstance(args.level, UsualLevel):
        args.level = "individual"
    if args.explain and args.level != "individual":
        raise InputError("--explain splits the predictions of individual rows. Leave --level out.")
    if args.label is not None and not args.explain:
        raise InputError("--label names the class to explain. Add --explain.")
    if args.level != "individual" and args.keep:
        raise InputError("--keep copies columns of individual rows. Add --level individual.")
    if args.outcome and not args.history:
        raise InputError("--outcome names a column of the history. Add --history FILE.")
    if args.history == args.file == "-":
        raise InputError("Standard input can be read only once. Give the history as a file.")


def _check_classes(args: argparse.Namespace, ensemble: "Estimator") -> None:
    if is_classifier(ensemble) and args.interval is not None:
        raise InputError(
            f"{args.model} predicts classes, whose probabilities say how sure it is. Leave --interval out."
        )
    if args.label is not None and not is_classifier(ensemble):
        raise InputError(f"{args.model} is no classifier. Leave --label out.")


def _names(given: Any) -> list[str]:
    return [] if given is None else [str(name) for name in as_names(given)]


def _updated(
    ensemble: "Estimator",
    model: "Model",
    args: argparse.Namespace,
    wanted: list[str],
    kinds: dict[str, str],
) -> tuple["Estimator", dict[str, Any]]:
    """Read the history as the file to predict is read. Also return how that went."""
    if (outcome := args.outcome or model.outcome) is None:
        remedy = "Give --outcome." if model.prior else "It lacks what --history needs, so fit it again."
        raise InputError(f"{args.model} does not name its outcome. {remedy}")
    source = copy.copy(args)
    source.file, source.where = args.history, []
    if is_classifier(ensemble) and model.classes is not None and model.classes.dtype == object:
        kinds = kinds | {outcome: "categorical"}
    frame = read_input(
        source, [*wanted, outcome], kinds, cluster=_names(ensemble.cluster), never_na=[outcome]
    )
    kept = with_outcomes(frame, outcome)
    print(describe_input(frame), file=sys.stderr)
    return ensemble.update(kept, kept[outcome], kept[args.weights] if args.weights else None), reading_of(
        frame
    )
