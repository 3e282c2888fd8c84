"""The flags of `superlearner-h`."""

import argparse
from collections.abc import Sequence

import superlearner_h

from .actions import run_check, run_evaluate, run_fit
from .console import run_command
from .flags import FILE_HELP, add_fitting_options, add_list, add_reading_options
from .predicting import UsualLevel, run_predict


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = _parser().parse_args(argv)
    return run_command("superlearner-h", lambda: args.action(args))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="superlearner-h", description="Predict for clustered data with a Super Learner."
    )
    parser.add_argument("--version", action="version", version=superlearner_h.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    fit, predict, evaluate, check = (
        commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in [
            ("fit", "Fit an ensemble and save it."),
            ("predict", "Predict with a saved ensemble, as CSV."),
            ("evaluate", "Measure an ensemble on held-out data, by nested cross-validation."),
            ("check", "Try each candidate of a library on a small part of the data."),
        ]
    )
    predict.add_argument("model", metavar="MODEL", help="a file written by fit")
    for command, action in (
        (fit, run_fit),
        (predict, run_predict),
        (evaluate, run_evaluate),
        (check, run_check),
    ):
        command.set_defaults(action=action)
        command.add_argument("file", metavar="FILE", help=FILE_HELP)
        command.add_argument("--json", action="store_true", help="print JSON")
        command.add_argument(
            "--weights", metavar="W", help="a column of row weights (default: clusters count equally)"
        )
    for command in (fit, evaluate, check):
        command.add_argument(
            "--cluster", required=True, metavar="C", help="the column of cluster ids, or several: site,id"
        )
        command.add_argument(
            "--subcluster", metavar="S", help="the column of a middle level, such as classes"
        )
        command.add_argument("--outcome", required=True, metavar="Y", help="the column to predict")
        add_list(command, "--covariates", "the columns to predict from (default: all the others)")
        group = add_fitting_options(command)
        loss = group.add_mutually_exclusive_group()
        loss.add_argument(
            "--loss", choices=["squared_error", "log_loss", "poisson", "absolute"], default="squared_error"
        )
        loss.add_argument("--quantile", type=float, metavar="P", help="predict this quantile, such as 0.9")
        group.add_argument(
            "--classes",
            action="store_true",
            help="the outcome is classes, as is text with three values or more",
        )
        group.add_argument(
            "--ordered",
            nargs="?",
            const="",
            metavar="LOW,HIGH",
            help="the outcome is ordered classes, in this order (default: the file's own, or sorted)",
        )
        group.add_argument("--loss-level", choices=["cluster", "individual"], default="cluster")
        group.add_argument(
            "--folds", type=int, metavar="N", help="the ensemble's folds (default: by the number of clusters)"
        )
        group.add_argument("--repeats", type=int, default=1, metavar="N", help="repeat the cross-validation")
    for command, text in (
        (fit, "keep each cluster's effect, to predict more of its rows"),
        (evaluate, "hold out rows of known clusters, and not whole clusters"),
    ):
        command.add_argument("--known-clusters", action="store_true", help=text)
        command.add_argument(
            "--time", metavar="T", help="the column of times, to forecast later rows of known clusters"
        )
    check.set_defaults(known_clusters=False, time=None)
    fit.add_argument("--out", required=True, metavar="MODEL", help="where to save the model")
    evaluate.add_argument("--outer-folds", type=int, metavar="N", help="held-out folds (default 10)")
    evaluate.add_argument(
        "--importance", action="store_true", help="add each column's permutation importance"
    )
    predict.add_argument(
        "--level",
        choices=["cluster", "subcluster", "individual"],
        default=UsualLevel("cluster"),
        help="default: cluster, or individual with --explain",
    )
    predict.add_argument(
        "--history", metavar="FILE", help="further rows with outcomes, to know their clusters"
    )
    predict.add_argument("--outcome", metavar="Y", help="the history's outcome, if its name has changed")
    predict.add_argument(
        "--interval", type=float, metavar="P", help="add prediction intervals of this confidence, such as 0.9"
    )
    predict.add_argument(
        "--explain", action="store_true", help="add each covariate's part in each row's prediction"
    )
    predict.add_argument("--label", metavar="CLASS", help="the class whose probability --explain splits")
    add_list(predict, "--keep", "columns to copy to individual predictions, such as a person's id")
    predict.add_argument("--out", metavar="OUT.csv", help="write here, not to standard output")
    predict.add_argument("--trusted", action="store_true", help="let the model run its own classes' code")
    for command in (fit, predict, evaluate, check):
        add_reading_options(command)
    return parser
