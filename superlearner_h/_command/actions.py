"""What `superlearner-h` does: fit, predict and evaluate."""

import argparse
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
    listed,
    shown,
    write_atomically,
)

from .console import describe_input, print_json
from .options import allow_local_imports, connected_workers, find_library, id_flag, read_input

if TYPE_CHECKING:
    import pandas as pd

    from superlearner_h._estimator import SuperLearner


def _training_data(args: argparse.Namespace, cluster: list[str]) -> tuple["pd.DataFrame", dict[str, Any]]:
    """Read the file, and return it with the arguments of `fit`."""
    roles = [*cluster, args.outcome, *filter(None, [args.weights])]
    if args.outcome in [*cluster, *args.covariates]:
        raise InputError(
            f"The outcome {shown(args.outcome)} is also the cluster id or a covariate. Give it one role."
        )
    if len(cluster) > 1 and (both := [name for name in args.covariates if name in cluster]):
        raise InputError(
            f"{listed(both)} is part of the cluster id. To predict from it too, copy it to another column."
        )
    frame = read_input(
        args,
        [*roles, *args.covariates],
        dict.fromkeys(cluster, "id"),
        cluster=cluster,
        everything=not args.covariates,
        never_na=[args.outcome],
    )
    kept = frame[frame[args.outcome].notna()]
    if len(kept) < len(frame):
        frame.attrs["warnings"].append(
            f"{counted(len(frame) - len(kept), 'row')} with no {args.outcome} left out."
        )
        warnings.warn(frame.attrs["warnings"][-1], stacklevel=1)
    covariates = args.covariates or [name for name in frame.columns if name not in roles]
    X = kept[list(dict.fromkeys([*cluster, *covariates]))]
    return frame, {
        "X": X,
        "y": kept[args.outcome],
        "sample_weight": kept[args.weights] if args.weights else None,
    }


def _ensemble(args: argparse.Namespace, cluster: list[Any], n_jobs: int | None) -> "SuperLearner":
    library = find_library(args.library)
    if isinstance(library, superlearner_h.SuperLearner):
        raise InputError(f"{args.library} is a SuperLearner. Name its library: a dict or list of candidates.")
    return superlearner_h.SuperLearner(
        "default" if library is None else library,
        cluster=cluster if len(cluster) > 1 else cluster[0],
        loss=args.loss,
        loss_level=args.loss_level,
        cv=args.folds,
        repeats=args.repeats,
        n_jobs=n_jobs,
        random_state=args.seed,
    )


def run_fit(args: argparse.Namespace) -> None:
    """Fit an ensemble, save it and print its summary."""
    check_output(args.out, args.file, args.join)
    cluster = id_flag(args, args.cluster)
    frame, data = _training_data(args, cluster)
    with connected_workers(args) as n_jobs:
        ensemble = _ensemble(args, cluster, n_jobs).fit(**data)
    superlearner_h.save(ensemble.set_params(n_jobs=None), args.out)
    summary = ensemble.summary()
    if args.json:
        print_json({"candidates": summary, "notes": summary.notes, "model": args.out}, frame)
    else:
        print(describe_input(frame), summary, f"Saved to {args.out}", sep="\n\n")


def run_evaluate(args: argparse.Namespace) -> None:
    """Print an ensemble's held-out risks."""
    cluster = id_flag(args, args.cluster)
    frame, data = _training_data(args, cluster)
    with connected_workers(args) as n_jobs:
        evaluation = superlearner_h.evaluate(_ensemble(args, cluster, n_jobs), **data, cv=args.outer_folds)
        importance = evaluation.importance() if args.importance else None
    if args.json:
        print_json(evaluation.to_dict() | {"importance": importance}, frame)
        return
    print(describe_input(frame), evaluation, sep="\n\n")
    if importance is not None:
        print(
            "\nRise in risk when a column is permuted",
            importance.to_string(float_format="{:.4g}".format),
            sep="\n",
        )


def run_predict(args: argparse.Namespace) -> None:
    """Load an ensemble, and write its predictions."""
    from superlearner_h._estimator import fitted_parts

    check_output(args.out, args.file, args.join, args.model)
    if args.level == "cluster" and args.keep:
        raise InputError("--keep copies columns of individual rows. Add --level individual.")
    if args.level == "individual" and args.interval is not None:
        raise InputError("--interval is for a cluster's mean outcome. Use --level cluster.")
    if args.trusted:
        allow_local_imports()
    ensemble = superlearner_h.load(args.model, trusted=args.trusted)
    model, _ = fitted_parts(ensemble)
    cluster = [] if ensemble.cluster is None else [str(name) for name in as_names(ensemble.cluster)]
    if not all(isinstance(name, str) for name in model.names) or (not cluster and model.grouped):
        raise InputError(
            f"{args.model} was fitted without column names, or with groups=. Predict from Python, or fit it "
            "again on a data frame, with cluster=."
        )
    kinds = dict.fromkeys(args.keep, "text") | {
        str(column.name): "numeric" if column.levels is None else "categorical" for column in model.columns
    }
    wanted = [*map(str, model.names), *args.keep, *filter(None, [args.weights])]
    frame = read_input(args, wanted, kinds | dict.fromkeys(cluster, "id"), cluster=cluster)
    table = _predictions(ensemble, frame, cluster, args)
    print(describe_input(frame), file=sys.stderr)
    if args.out:
        write_atomically(args.out, as_csv(table).encode())
    if args.json:
        print_json({"level": args.level, "predictions": table.to_dict("records")}, frame)
    elif not args.out:
        sys.stdout.write(as_csv(table))


def _predictions(
    ensemble: "SuperLearner", frame: "pd.DataFrame", cluster: list[str], args: argparse.Namespace
) -> "pd.DataFrame":
    weights = frame[args.weights] if args.weights else None
    copied = list(dict.fromkeys([*cluster, *args.keep]))
    if taken := {"prediction", "lower", "upper"} & set(copied):
        raise InputError(f"The column {shown(taken.pop())} has the name of an output. Rename it.")
    if args.level == "individual":
        return frame[copied].assign(prediction=ensemble.predict(frame, sample_weight=weights))
    if args.interval is None:
        table = ensemble.predict_clusters(frame, sample_weight=weights).to_frame()
    else:
        table = ensemble.predict_intervals(frame, sample_weight=weights, confidence=args.interval)
    return (table.loc[frame.set_index(cluster).index.unique()] if cluster else table).reset_index()
