"""The `htmle` command."""

import argparse
import shlex
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import superlearner_h
import tmle
from superlearner_h import _console as console
from superlearner_h._files import check_output
from superlearner_h._lazy import require
from superlearner_h._messages import InputError

if TYPE_CHECKING:
    import pandas as pd

_ESTIMATORS = {"tmle": "TMLE", "unadjusted": "Unadjusted", "iptw": "IPTW", "gcomputation": "GComputation"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    argv = sys.argv[1:] if argv is None else argv
    args = _parser().parse_args(argv)
    return console.run("htmle", lambda: _analyze(args, shlex.join(["htmle", *argv])))


def _fraction(text: str) -> float:
    top, _, bottom = text.partition("/")
    try:
        return float(top) / float(bottom or 1)
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.5 or 1/3") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="htmle",
        usage="htmle FILE --cluster C --exposure A --outcome Y [--covariates a,b] [options]",
        description="Estimate the effect of a cluster-level exposure by hierarchical TMLE.",
        allow_abbrev=False,
    )
    parser.add_argument("file", metavar="FILE", help=console.FILE_HELP)
    parser.add_argument("--version", action="version", version=superlearner_h.__version__)
    study = parser.add_argument_group("the study")
    study.add_argument("--cluster", required=True, metavar="C", help="the column of cluster ids")
    study.add_argument("--exposure", required=True, metavar="A", help="the column of the exposure")
    study.add_argument("--outcome", required=True, metavar="Y", help="the column of the outcome")
    console.add_list(study, "--covariates", "baseline covariates, at either level")
    study.add_argument(
        "--treated", metavar="V", help="the exposed level or its code, unless it is 1, true or yes"
    )
    study.add_argument("--event", metavar="V", help="the outcome level that counts as 1, likewise")
    study.add_argument(
        "--target",
        choices=["cluster", "individual"],
        default="cluster",
        help="who counts equally (default: cluster)",
    )
    study.add_argument(
        "--weights", metavar="W", help="a column of weights, or of sizes for one row per cluster"
    )
    study.add_argument("--block", metavar="B", help="the column of matched pairs or sets")
    study.add_argument(
        "--assignment-probability",
        type=_fraction,
        metavar="P",
        help="a trial's chance of exposure, as 0.5 or 1/3",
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
    console.add_list(study, "--post-baseline", "covariates for the missing-outcome step alone")
    method = console.add_fitting_options(parser)
    method.add_argument("--estimator", choices=list(_ESTIMATORS), default="tmle", help="default: tmle")
    method.add_argument(
        "--model", choices=["I", "II"], help="target clusters (I, the default) or individuals (II)"
    )
    method.add_argument(
        "--adaptive", action="store_true", help="choose a trial's adjustment by adaptive pre-specification"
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
    console.add_list(inference, "--subgroup", "also estimate the effect within each level of these columns")
    output = parser.add_argument_group("output")
    output.add_argument(
        "--compare", action="store_true", help="add the unadjusted, IPTW, G-computation and TMLE estimates"
    )
    output.add_argument("--json", action="store_true", help="print JSON")
    output.add_argument("--report", metavar="OUT.html", help="write a self-contained report")
    console.add_reading_options(parser)
    return parser


def _analyze(args: argparse.Namespace, command: str) -> None:
    if args.adaptive and args.estimator != "tmle":
        raise InputError(f"--adaptive is a kind of TMLE, and does not go with --estimator {args.estimator}.")
    if args.report:
        check_output(args.report, args.file, args.join)
        require("matplotlib", "plots", "--report")
    frame, study = _read_study(args)
    with console.workers(args) as n_jobs:
        estimator = _estimator(
            "AdaptiveTMLE" if args.adaptive else _ESTIMATORS[args.estimator], args, n_jobs, strict=True
        )
        subgroups = [tmle.subgroup_effects(study, estimator, by=column) for column in args.subgroup]
        result = estimator.fit(study)
        comparison = None
        if args.compare:
            others = [_estimator(name, args, n_jobs) for name in ("Unadjusted", "IPTW", "GComputation")]
            both = [_estimator("TMLE", args, n_jobs).set_params(model=model) for model in ("I", "II")]
            comparison = tmle.compare(study, others + both)
    if args.json:
        extras = {"subgroups": {each.by: each.to_dict() for each in subgroups}, "comparison": comparison}
        console.print_json(result.to_dict() | extras, frame)
    else:
        print(
            console.describe_input(frame),
            result,
            *subgroups,
            *([] if comparison is None else [comparison]),
            sep="\n\n",
        )
    if args.report:
        from tmle._report import write_report

        write_report(result, args.report, command=command, subgroups=subgroups, comparison=comparison)
        print(f"htmle: wrote {args.report}", file=sys.stderr)


def _read_study(args: argparse.Namespace) -> tuple["pd.DataFrame", Any]:
    columns = [
        args.cluster,
        args.exposure,
        args.outcome,
        *args.covariates,
        *args.post_baseline,
        *args.subgroup,
    ]
    columns += filter(None, [args.block, args.weights])
    kinds = {args.block: "id"} if args.block and args.block not in args.covariates else {}
    frame = console.read_input(args, columns, kinds, cluster=args.cluster, never_na=[args.outcome])
    settings = (
        "cluster exposure outcome covariates treated event weights target block assignment_probability "
        "outcome_bounds missing_outcomes post_baseline"
    )
    return frame, tmle.Study(frame, **{name: getattr(args, name) for name in settings.split()})


def _estimator(name: str, args: argparse.Namespace, n_jobs: int | None, *, strict: bool = False) -> Any:
    """Build an estimator from the flags that it takes. With `strict`, any other is an error."""
    estimator = getattr(tmle, name)(n_jobs=n_jobs, random_state=args.seed)
    takes = estimator.get_params()
    for key in (
        "model",
        "fluctuation",
        "cross_fit",
        "variance",
        "confidence",
        "alternative",
        "sample_effect",
    ):
        if (value := getattr(args, key)) is not None and key in takes:
            setattr(estimator, key, value)
        elif value is not None and strict:
            raise InputError(f"--{key.replace('_', '-')} does not apply to {name}. Leave it out.")
    library = console.find_library(args.library)
    learners = {"outcome_learner": library, "candidates": library}
    if isinstance(library, str) and name != "Unadjusted":
        learners["missingness_learner"] = library
    if args.assignment_probability is None and library is not None:
        learners["propensity_learner"] = _for_propensity(library, args.exposure, args.model or "I")
    for key in learners.keys() & takes.keys():
        setattr(estimator, key, learners[key])
    return estimator


def _for_propensity(library: Any, exposure: str, model: str) -> Any:
    """Adapt the user's own library: it may not see the exposure, and model I fits it to clusters."""
    from superlearner_h._candidates import ClusterLevel, Pooled, columns_of
    from superlearner_h._library import as_candidate, name_items

    if isinstance(library, superlearner_h.SuperLearner):
        settings = library.get_params(deep=False)
        return superlearner_h.SuperLearner(
            **settings | {"library": _for_propensity(library.library, exposure, model)}
        )
    if isinstance(library, str) or callable(library):
        return library
    adapted: dict[str, Any] = {}
    for name, item in name_items(library).items():
        candidate = as_candidate(item)
        columns = columns_of(candidate)
        columns = columns and [column for column in columns if column != exposure]
        if model == "II" and isinstance(candidate, Pooled):
            adapted[name] = Pooled(candidate.estimator, columns, candidate.context)
        else:
            adapted[name] = ClusterLevel(candidate.estimator, columns)
    return adapted
