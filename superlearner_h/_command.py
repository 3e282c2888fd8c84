"""The `superlearner-h` command: fit, predict and evaluate."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import superlearner_h
from superlearner_h import _console as console
from superlearner_h._files import as_csv, check_output, write_atomically
from superlearner_h._messages import InputError, counted, shown

if TYPE_CHECKING:
    import pandas as pd

    from superlearner_h._estimator import SuperLearner


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = _parser().parse_args(argv)
    return console.run("superlearner-h", lambda: args.action(args))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="superlearner-h", description="Predict for clustered data with a Super Learner."
    )
    parser.add_argument("--version", action="version", version=superlearner_h.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    fit, predict, evaluate = (
        commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in [
            ("fit", "Fit an ensemble and save it."),
            ("predict", "Predict with a saved ensemble, as CSV."),
            ("evaluate", "Measure an ensemble on held-out clusters, by nested cross-validation."),
        ]
    )
    predict.add_argument("model", metavar="MODEL", help="a file written by fit")
    for command, action in ((fit, _fit), (predict, _predict), (evaluate, _evaluate)):
        command.set_defaults(action=action)
        command.add_argument("file", metavar="FILE", help=console.FILE_HELP)
        command.add_argument("--json", action="store_true", help="print JSON")
        command.add_argument(
            "--weights", metavar="W", help="a column of row weights (default: clusters count equally)"
        )
    for command in (fit, evaluate):
        command.add_argument("--cluster", required=True, metavar="C", help="the column of cluster ids")
        command.add_argument("--outcome", required=True, metavar="Y", help="the column to predict")
        console.add_list(command, "--covariates", "the columns to predict from (default: all the others)")
        group = console.add_fitting_options(command)
        group.add_argument("--loss", choices=["squared_error", "log_loss"], default="squared_error")
        group.add_argument("--loss-level", choices=["cluster", "individual"], default="cluster")
        group.add_argument(
            "--folds", type=int, metavar="N", help="the ensemble's folds (default: by the number of clusters)"
        )
        group.add_argument("--repeats", type=int, default=1, metavar="N", help="repeat the cross-validation")
    fit.add_argument("--out", required=True, metavar="MODEL", help="where to save the model")
    evaluate.add_argument(
        "--outer-folds", type=int, metavar="N", help="folds of held-out clusters (default 10)"
    )
    evaluate.add_argument(
        "--importance", action="store_true", help="add each column's permutation importance"
    )
    predict.add_argument(
        "--level", choices=["cluster", "individual"], default="cluster", help="default: cluster"
    )
    predict.add_argument(
        "--interval", type=float, metavar="P", help="add cluster intervals at this level, such as 0.9"
    )
    console.add_list(predict, "--keep", "columns to copy to individual predictions, such as a person's id")
    predict.add_argument("--out", metavar="OUT.csv", help="write here, not to standard output")
    predict.add_argument("--trusted", action="store_true", help="let the model run its own classes' code")
    for command in (fit, predict, evaluate):
        console.add_reading_options(command)
    return parser


def _training_data(args: argparse.Namespace) -> tuple["pd.DataFrame", dict[str, Any]]:
    """Read the file, and return it with the arguments of `fit`."""
    roles = [args.cluster, args.outcome, *filter(None, [args.weights])]
    if args.outcome in [args.cluster, *args.covariates]:
        raise InputError(
            f"The outcome {shown(args.outcome)} is also the cluster id or a covariate. Give it one role."
        )
    frame = console.read_input(
        args,
        [*roles, *args.covariates],
        {},
        cluster=args.cluster,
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
    X = kept[list(dict.fromkeys([args.cluster, *covariates]))]
    return frame, {
        "X": X,
        "y": kept[args.outcome],
        "sample_weight": kept[args.weights] if args.weights else None,
    }


def _ensemble(args: argparse.Namespace, n_jobs: int | None) -> "SuperLearner":
    library = console.find_library(args.library)
    if isinstance(library, superlearner_h.SuperLearner):
        raise InputError(f"{args.library} is a SuperLearner. Name its library: a dict or list of candidates.")
    return superlearner_h.SuperLearner(
        "default" if library is None else library,
        cluster=args.cluster,
        loss=args.loss,
        loss_level=args.loss_level,
        cv=args.folds,
        repeats=args.repeats,
        n_jobs=n_jobs,
        random_state=args.seed,
    )


def _fit(args: argparse.Namespace) -> None:
    check_output(args.out, args.file, args.join)
    frame, data = _training_data(args)
    with console.workers(args) as n_jobs:
        ensemble = _ensemble(args, n_jobs).fit(**data)
    superlearner_h.save(ensemble.set_params(n_jobs=None), args.out)
    summary = ensemble.summary()
    if args.json:
        console.print_json({"candidates": summary, "notes": summary.notes, "model": args.out}, frame)
    else:
        print(console.describe_input(frame), summary, f"Saved to {args.out}", sep="\n\n")


def _evaluate(args: argparse.Namespace) -> None:
    frame, data = _training_data(args)
    with console.workers(args) as n_jobs:
        evaluation = superlearner_h.evaluate(_ensemble(args, n_jobs), **data, cv=args.outer_folds)
        importance = evaluation.importance() if args.importance else None
    if args.json:
        console.print_json(evaluation.to_dict() | {"importance": importance}, frame)
        return
    print(console.describe_input(frame), evaluation, sep="\n\n")
    if importance is not None:
        print(
            "\nRise in risk when a column is permuted",
            importance.to_string(float_format="{:.4g}".format),
            sep="\n",
        )


def _predict(args: argparse.Namespace) -> None:
    check_output(args.out, args.file, args.join, args.model)
    if args.level == "cluster" and args.keep:
        raise InputError("--keep copies columns of individual rows. Add --level individual.")
    if args.level == "individual" and args.interval is not None:
        raise InputError("--interval is for a cluster's mean outcome. Use --level cluster.")
    if args.trusted:
        console.allow_local_imports()
    ensemble = superlearner_h.load(args.model, trusted=args.trusted)
    cluster, model = ensemble.cluster, ensemble._model
    if not all(isinstance(name, str) for name in model.names) or (cluster is None and model.grouped):
        raise InputError(
            f"{args.model} was fitted without column names, or with groups=. Predict from Python, or fit it "
            "again on a data frame, with cluster=."
        )
    kinds = dict.fromkeys(args.keep, "id") | {
        str(column.name): "numeric" if column.levels is None else "categorical" for column in model.columns
    }
    wanted = [*map(str, model.names), *args.keep, *filter(None, [args.weights])]
    frame = console.read_input(args, wanted, kinds, cluster=None if cluster is None else str(cluster))
    table = _predictions(ensemble, frame, args)
    print(console.describe_input(frame), file=sys.stderr)
    if args.out:
        write_atomically(args.out, as_csv(table).encode())
    if args.json:
        console.print_json({"level": args.level, "predictions": table.to_dict("records")}, frame)
    elif not args.out:
        sys.stdout.write(as_csv(table))


def _predictions(ensemble: "SuperLearner", frame: "pd.DataFrame", args: argparse.Namespace) -> "pd.DataFrame":
    weights, cluster = frame[args.weights] if args.weights else None, ensemble.cluster
    copied = list(dict.fromkeys([*([] if cluster is None else [cluster]), *args.keep]))
    if taken := {"prediction", "lower", "upper"} & set(copied):
        raise InputError(f"The column {shown(taken.pop())} has the name of an output. Rename it.")
    if args.level == "individual":
        return frame[copied].assign(prediction=ensemble.predict(frame, sample_weight=weights))
    if args.interval is None:
        table = ensemble.predict_clusters(frame, sample_weight=weights).to_frame()
    else:
        table = ensemble.predict_intervals(frame, sample_weight=weights, confidence=args.interval)
    return (table if cluster is None else table.loc[frame[cluster].unique()]).reset_index()
