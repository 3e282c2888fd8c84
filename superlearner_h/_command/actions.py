"""What `superlearner-h` does with training data: fit, evaluate and check."""

import argparse
from functools import partial
from typing import TYPE_CHECKING, Any

import superlearner_h
from superlearner_h._support import (
    InputError,
    check_output,
    listed,
    shown,
)

from .classes import as_classes, has_classes
from .console import describe_input, print_json
from .options import connected_workers, find_library, id_flag, read_input, with_whole_names
from .predicting import effects_content, with_outcomes

if TYPE_CHECKING:
    import pandas as pd


def _training_data(args: argparse.Namespace, cluster: list[str]) -> tuple["pd.DataFrame", dict[str, Any]]:
    """Read the file, and return it with the arguments of `fit`."""
    inner = id_flag(args, args.subcluster)
    ids = [*cluster, *inner]
    roles, time = [*ids, args.outcome, *filter(None, [args.weights])], list(filter(None, [args.time]))
    if args.outcome in [*ids, *time, *args.covariates]:
        raise InputError(
            f"The outcome {shown(args.outcome)} is also the cluster id or a covariate. Give it one role."
        )
    if both := [name for name in args.covariates if name in (ids if len(cluster) > 1 else inner)]:
        raise InputError(
            f"{listed(both)} is part of the cluster id, or of the subcluster's. To predict from it too, "
            "copy it to another column."
        )
    frame = read_input(
        args,
        [*roles, *time, *args.covariates],
        dict.fromkeys(ids, "id"),
        cluster=cluster,
        everything=not args.covariates,
        never_na=[args.outcome, *time],
    )
    kept = with_outcomes(frame, args.outcome)
    covariates = args.covariates or [name for name in frame.columns if name not in roles]
    X, y = kept[list(dict.fromkeys([*ids, *covariates, *time]))], kept[args.outcome]
    return frame, {
        "X": X,
        "y": as_classes(args, y, frame.attrs) if has_classes(args, y) else y,
        "sample_weight": kept[args.weights] if args.weights else None,
    }


def _ensemble(args: argparse.Namespace, cluster: list[Any], outcome: "pd.Series", n_jobs: int | None) -> Any:
    library = find_library(args.library)
    if isinstance(library, superlearner_h.SuperLearner | superlearner_h.SuperLearnerClassifier):
        raise InputError(f"{args.library} is a SuperLearner. Name its library: a dict or list of candidates.")
    inner = id_flag(args, args.subcluster)
    kind: Any = superlearner_h.SuperLearner
    if has_classes(args, outcome):
        kind = partial(superlearner_h.SuperLearnerClassifier, ordered=args.ordered is not None)
    return kind(
        "default" if library is None else library,
        cluster=cluster if len(cluster) > 1 else cluster[0],
        subcluster=inner if len(inner) > 1 else next(iter(inner), None),
        known_clusters=args.known_clusters or args.time is not None,
        time=args.time,
        loss=args.loss if args.quantile is None else superlearner_h.Quantile(args.quantile),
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
    frame, data = with_whole_names(args, lambda: _training_data(args, cluster))
    with connected_workers(args) as n_jobs:
        ensemble = _ensemble(args, cluster, data["y"], n_jobs).fit(**data)
    superlearner_h.save(ensemble.set_params(n_jobs=None), args.out)
    summary = ensemble.summary()
    if args.json:
        content = {"candidates": summary, "notes": summary.notes, "model": args.out}
        print_json(content | effects_content(ensemble), frame)
    else:
        print(describe_input(frame), summary, f"Saved to {args.out}", sep="\n\n")


def run_evaluate(args: argparse.Namespace) -> None:
    """Print an ensemble's held-out risks."""
    cluster = id_flag(args, args.cluster)
    frame, data = with_whole_names(args, lambda: _training_data(args, cluster))
    with connected_workers(args) as n_jobs:
        evaluation = superlearner_h.evaluate(
            _ensemble(args, cluster, data["y"], n_jobs), **data, cv=args.outer_folds
        )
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


def run_check(args: argparse.Namespace) -> None:
    """Print how each candidate of the library will be treated."""
    cluster = id_flag(args, args.cluster)
    frame, data = with_whole_names(args, lambda: _training_data(args, cluster))
    table = superlearner_h.check_library(_ensemble(args, cluster, data["y"], None), **data)
    if args.json:
        print_json({"candidates": table, "notes": table.notes}, frame)
    else:
        print(describe_input(frame), table, sep="\n\n")
