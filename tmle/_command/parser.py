"""The flags of `htmle`."""

import argparse
import re
import shlex
import sys
from collections.abc import Sequence
from typing import Any

import superlearner_h
from superlearner_h._command import (
    FILE_HELP,
    add_fitting_options,
    add_list,
    add_reading_options,
    run_command,
    split_names,
)

from .analysis import analyze
from .estimators import ESTIMATORS


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    argv = sys.argv[1:] if argv is None else argv
    args = _parser().parse_args(argv)
    return run_command("htmle", lambda: analyze(args, shlex.join(["htmle", *argv])))


def _fraction(text: str) -> float:
    top, _, bottom = text.partition("/")
    try:
        return float(top) / float(bottom or 1)
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.5 or 1/3") from None


def _probability(text: str) -> Any:
    """Read a number, or a dict of them. Other text is left for the study, as a column or `observed`."""
    try:
        pairs = [item.rpartition("=") for item in split_names(text)]
        if len(pairs) > 1 and all(arm for arm, _, _ in pairs):
            return {arm.strip(): _probability(chance.strip()) for arm, _, chance in pairs}
        return _fraction(text)
    except argparse.ArgumentTypeError:
        if re.fullmatch(r"[\d.,/% ]*", text):
            raise
        return text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="htmle",
        usage="htmle FILE --cluster C --exposure A --outcome Y [--covariates a,b] [options]",
        description="Estimate the effect of an exposure in clustered data by hierarchical TMLE.",
        allow_abbrev=False,
    )
    parser.add_argument("file", metavar="FILE", help=FILE_HELP)
    parser.add_argument("--version", action="version", version=superlearner_h.__version__)
    study = parser.add_argument_group("the study")
    study.add_argument(
        "--cluster", required=True, metavar="C", help="the column of cluster ids, or several: site,id"
    )
    study.add_argument(
        "--exposure", required=True, metavar="A", help="the column of the arms, or a factorial's two: a,b"
    )
    study.add_argument("--outcome", required=True, metavar="Y", help="the column of the outcome")
    add_list(study, "--covariates", "baseline covariates, at either level")
    study.add_argument(
        "--treated", metavar="V", help="the exposed level or its code, unless it is 1, true or yes"
    )
    study.add_argument("--control", metavar="V", help="the reference level, if there are more than two")
    study.add_argument(
        "--event", metavar="V", help="the outcome level that counts as 1, against all the others"
    )
    study.add_argument(
        "--target",
        choices=["cluster", "individual"],
        default="cluster",
        help="who counts equally (default: cluster)",
    )
    study.add_argument(
        "--weights", metavar="W", help="a column of weights, or of sizes for one row per cluster"
    )
    study.add_argument("--block", metavar="B", help="the column of matched pairs or sets, or several")
    study.add_argument("--strata", metavar="S", help="the column of a trial's strata, or several")
    study.add_argument(
        "--period", metavar="T", help="the column of periods, as in a stepped wedge or a crossover"
    )
    study.add_argument("--baseline", metavar="V", help="the period before the exposure began, or several")
    study.add_argument(
        "--exposure-level",
        choices=["cluster", "individual"],
        default="cluster",
        help="individual lets each row have its own exposure",
    )
    study.add_argument(
        "--assignment-probability",
        type=_probability,
        metavar="P",
        help="a trial's chance of exposure: 0.5, 1/3, a column, ARM=P,ARM=P or observed",
    )
    study.add_argument(
        "--outcome-bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the outcome's possible range"
    )
    study.add_argument(
        "--missing-outcomes",
        choices=["adjust", "drop"],
        default="adjust",
        help="default: adjust, under missing at random",
    )
    add_list(study, "--post-baseline", "covariates for the missing-outcome step alone")
    outcome = parser.add_argument_group("when --outcome counts events")
    outcome.add_argument("--trials", metavar="N", help="the column of the total that they are out of")
    outcome.add_argument("--person-time", metavar="T", help="the column of the time at risk, for rates")
    outcome.add_argument(
        "--per", type=_fraction, metavar="UNITS", help="give rates per so much time, such as 1000"
    )
    outcome.add_argument("--time", metavar="T", help="the column of the time to the event, or to censoring")
    outcome.add_argument(
        "--horizon", type=_fraction, metavar="H", help="the time up to which arms are compared"
    )
    outcome.add_argument(
        "--summary",
        choices=["risk", "mean"],
        help="the risk by the horizon (default), or the mean time free of it",
    )
    method = add_fitting_options(parser)
    method.add_argument("--estimator", choices=list(ESTIMATORS), default="tmle", help="default: tmle")
    method.add_argument(
        "--model", choices=["I", "II"], help="target clusters (I, the default) or individuals (II)"
    )
    method.add_argument(
        "--adaptive", action="store_true", help="choose a trial's adjustment by adaptive pre-specification"
    )
    method.add_argument(
        "--population",
        choices=["all", "treated", "control"],
        help="the clusters among which the effect is wanted",
    )
    method.add_argument("--fluctuation", choices=["arms", "difference"], help="default: arms")
    method.add_argument("--cross-fit", action="store_true", default=None, help="cross-validated TMLE")
    inference = parser.add_argument_group("inference")
    inference.add_argument(
        "--variance",
        choices=["auto", "influence", "cross_validated", "jackknife", "bootstrap"],
        help="default: auto",
    )
    inference.add_argument(
        "--confidence", type=_fraction, metavar="P", help="the level of the intervals (default 0.95)"
    )
    inference.add_argument(
        "--alternative", choices=["two-sided", "less", "greater"], help="for a one-sided test"
    )
    inference.add_argument(
        "--sample-effect", action="store_true", default=None, help="infer to the study's own clusters"
    )
    inference.add_argument(
        "--randomization-test",
        action="store_true",
        help="add a test and an interval that are exact in a trial of any size",
    )
    inference.add_argument(
        "--allocations",
        metavar="FILE",
        help="for that test, the allowed allocations: one a row, under a header of cluster ids",
    )
    add_list(inference, "--subgroup", "also estimate the effect within each level of these columns")
    output = parser.add_argument_group("output")
    output.add_argument(
        "--compare", action="store_true", help="add the unadjusted, IPTW, G-computation and TMLE estimates"
    )
    output.add_argument("--json", action="store_true", help="print JSON")
    output.add_argument("--report", metavar="OUT.html", help="write a self-contained report")
    add_reading_options(parser)
    return parser
