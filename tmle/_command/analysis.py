"""What `htmle` does: read the file, fit, and print."""

import argparse
import sys
from typing import TYPE_CHECKING, Any

import tmle
from superlearner_h._command import connected_workers, describe_input, id_flag, print_json, read_input
from superlearner_h._support import InputError, check_output

from .estimators import ESTIMATORS, build_estimator

if TYPE_CHECKING:
    import pandas as pd


def analyze(args: argparse.Namespace, command: str) -> None:
    """Run the analysis. `command` is the line that repeats it."""
    if args.adaptive and args.estimator != "tmle":
        raise InputError(f"--adaptive is a kind of TMLE, and does not go with --estimator {args.estimator}.")
    if args.report:
        check_output(args.report, args.file, args.join)
    frame, study = _read_study(args)
    with connected_workers(args) as n_jobs:
        estimator = build_estimator(
            "AdaptiveTMLE" if args.adaptive else ESTIMATORS[args.estimator], args, n_jobs, strict=True
        )
        subgroups = [tmle.subgroup_effects(study, estimator, by=column) for column in args.subgroup]
        result = estimator.fit(study)
        comparison = None
        if args.compare:
            others = [build_estimator(name, args, n_jobs) for name in ("Unadjusted", "IPTW", "GComputation")]
            both = [build_estimator("TMLE", args, n_jobs).set_params(model=model) for model in ("I", "II")]
            comparison = tmle.compare(study, others + both)
    if args.json:
        extras = {"subgroups": {each.by: each.to_dict() for each in subgroups}, "comparison": comparison}
        print_json(result.to_dict() | extras, frame)
    else:
        print(
            describe_input(frame),
            result,
            *subgroups,
            *([] if comparison is None else [comparison]),
            sep="\n\n",
        )
    if args.report:
        from tmle._reporting import write_report
        from tmle._results import findings_of

        write_report(
            findings_of(result), args.report, command=command, subgroups=subgroups, comparison=comparison
        )
        print(f"htmle: wrote {args.report}", file=sys.stderr)


def _read_study(args: argparse.Namespace) -> tuple["pd.DataFrame", Any]:
    cluster, block = id_flag(args, args.cluster), id_flag(args, args.block)
    others = [args.exposure, args.outcome, *args.covariates, *args.post_baseline]
    columns = [*cluster, *others, *args.subgroup, *block, *filter(None, [args.weights])]
    kinds = {name: "id" for name in [*cluster, *block] if name not in others}
    frame = read_input(args, columns, kinds, cluster=cluster, never_na=[args.outcome])
    settings = (
        "exposure outcome covariates treated event weights target assignment_probability outcome_bounds "
        "missing_outcomes post_baseline"
    )
    given = {name: getattr(args, name) for name in settings.split()}
    return frame, tmle.Study(frame, cluster=cluster, block=block or None, **given)
