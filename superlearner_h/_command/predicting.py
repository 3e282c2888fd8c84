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
    shown,
    write_atomically,
)

from .console import describe_input, print_json, reading_of
from .options import allow_local_imports, read_input, with_whole_names

if TYPE_CHECKING:
    import pandas as pd

    from superlearner_h._estimator import Model, SuperLearner


def run_predict(args: argparse.Namespace) -> None:
    """Load an ensemble, and write its predictions."""
    from superlearner_h._estimator import fitted_parts

    _check_flags(args)
    if args.trusted:
        allow_local_imports()
    ensemble = superlearner_h.load(args.model, trusted=args.trusted)
    model, _ = fitted_parts(ensemble)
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
    table = _predictions(ensemble, frame, cluster if args.level == "cluster" else ids, args)
    print(describe_input(frame), file=sys.stderr)
    if args.out:
        write_atomically(args.out, as_csv(table).encode())
    if args.json:
        content = {"level": args.level, "predictions": table.to_dict("records"), "history": history}
        print_json(content | effects_content(ensemble), frame)
    elif not args.out:
        sys.stdout.write(as_csv(table))


def effects_content(ensemble: "SuperLearner") -> dict[str, Any]:
    """Return the JSON keys of the known clusters and subclusters."""
    tables = {name: getattr(ensemble, f"{name}_", None) for name in ("cluster_effects", "subcluster_effects")}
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
    if args.level != "individual" and args.keep:
        raise InputError("--keep copies columns of individual rows. Add --level individual.")
    if args.outcome and not args.history:
        raise InputError("--outcome names a column of the history. Add --history FILE.")
    if args.history == args.file == "-":
        raise InputError("Standard input can be read only once. Give the history as a file.")


def _names(given: Any) -> list[str]:
    return [] if given is None else [str(name) for name in as_names(given)]


def _updated(
    ensemble: "SuperLearner",
    model: "Model",
    args: argparse.Namespace,
    wanted: list[str],
    kinds: dict[str, str],
) -> tuple["SuperLearner", dict[str, Any]]:
    """Read the history as the file to predict is read. Also return how that went."""
    if (outcome := args.outcome or model.outcome) is None:
        remedy = "Give --outcome." if model.prior else "It lacks what --history needs, so fit it again."
        raise InputError(f"{args.model} does not name its outcome. {remedy}")
    source = copy.copy(args)
    source.file, source.where = args.history, []
    frame = read_input(
        source, [*wanted, outcome], kinds, cluster=_names(ensemble.cluster), never_na=[outcome]
    )
    kept = with_outcomes(frame, outcome)
    print(describe_input(frame), file=sys.stderr)
    return ensemble.update(kept, kept[outcome], kept[args.weights] if args.weights else None), reading_of(
        frame
    )


def _predictions(
    ensemble: "SuperLearner", frame: "pd.DataFrame", ids: list[str], args: argparse.Namespace
) -> "pd.DataFrame":
    weights = frame[args.weights] if args.weights else None
    copied = list(dict.fromkeys([*ids, *args.keep]))
    if taken := {"prediction", "lower", "upper"} & set(copied):
        raise InputError(f"The column {shown(taken.pop())} has the name of an output. Rename it.")
    if args.level == "individual" and args.interval is None:
        return frame[copied].assign(prediction=ensemble.predict(frame, sample_weight=weights))
    if args.level == "individual":
        ends = ensemble.predict_intervals(frame, None, weights, confidence=args.interval, level="individual")
        return frame[copied].assign(**{name: column.to_numpy() for name, column in ends.items()})
    level = ensemble.subcluster if args.level == "subcluster" else None
    if args.interval is None:
        table = ensemble.predict_clusters(frame, sample_weight=weights, level=level).to_frame()
    else:
        table = ensemble.predict_intervals(
            frame, sample_weight=weights, confidence=args.interval, level=level
        )
    return (table.loc[frame.set_index(ids).index.unique()] if ids else table).reset_index()
