"""What `htmle` does: read the file, fit, and print."""

import argparse
import io
import sys
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import tmle
from superlearner_h._command import connected_workers, describe_input, print_json, with_whole_names
from superlearner_h._support import InputError, as_names, check_output, warn

from .estimators import ESTIMATORS, blind_learner, build_estimator
from .study import read_study

if TYPE_CHECKING:
    import pandas as pd


def analyze(args: argparse.Namespace, command: str) -> None:
    """Run the analysis. `command` is the line that repeats it."""
    from superlearner_h._support import nested
    from tmle._design import design_of, split_study
    from tmle._estimators import check_estimator
    from tmle._reporting import format_randomization, write_report
    from tmle._results import beside_estimate, findings_of

    if args.adaptive and args.estimator != "tmle":
        raise InputError(f"--adaptive is a kind of TMLE, and does not go with --estimator {args.estimator}.")
    if args.allocations and not args.randomization_test:
        raise InputError("--allocations is for the randomization test. Add --randomization-test.")
    if args.report:
        check_output(args.report, args.file, args.join, args.allocations)
    frame, study = with_whole_names(args, lambda: read_study(args))
    roles = design_of(study).roles
    with connected_workers(args) as n_jobs:
        build = partial(build_estimator, args=args, roles=roles, n_jobs=n_jobs)
        estimator = build("AdaptiveTMLE" if args.adaptive else ESTIMATORS[args.estimator], strict=True)
        others = [*map(build, ["Unadjusted", "IPTW", "GComputation"])]
        others += [build("TMLE").set_params(model=model) for model in ("I", "II")]
        parts = [part for column in args.subgroup for part in split_study(study, column)[0].values()]
        for each, part in [*product([estimator], [study, *parts]), *product(others * args.compare, [study])]:
            check_estimator(each, part)
        test = _randomization_test(args, frame, study, n_jobs) if args.randomization_test else None
        subgroups = [tmle.subgroup_effects(study, estimator, by=column) for column in args.subgroup]
        result = estimator.fit(study)
        test = test and beside_estimate(test, findings_of(result).inference, result.estimator)
        comparison = tmle.compare(study, others) if args.compare else None
    if args.json:
        extras = {
            "subgroups": {each.by: each.to_dict() for each in subgroups},
            "comparison": nested(comparison),
        }
        print_json(result.to_dict() | extras | {"randomization_test": test and test.to_dict()}, frame)
    else:
        tests = [format_randomization(test, result.notes)] if test else []
        print(describe_input(frame), result, *tests, *subgroups, *[comparison] * args.compare, sep="\n\n")
    if args.report:
        more: dict[str, Any] = {"subgroups": subgroups, "comparison": comparison, "randomization": test}
        write_report(findings_of(result), args.report, command=command, **more)
        print(f"htmle: wrote {args.report}", file=sys.stderr)


def _randomization_test(
    args: argparse.Namespace, frame: "pd.DataFrame", study: Any, n_jobs: int | None
) -> Any:
    allocations = _read_allocations(args.allocations, frame) if args.allocations else None
    given = {key: value for key in ("confidence", "alternative") if (value := getattr(args, key)) is not None}
    learner = blind_learner(args, as_names(study.exposure), n_jobs)
    return tmle.randomization_test(
        study, learner=learner, allocations=allocations, random_state=args.seed, **given
    )


def _read_allocations(file: str, frame: "pd.DataFrame") -> "pd.DataFrame":
    import pandas as pd

    from superlearner_h._reading import Request, open_source, read_files

    source = open_source(file)
    frame.attrs["sha256"][source.name] = source.sha256
    if source.content.lstrip(b'"').startswith(b"SchemeChosen"):  # cvcrand's other columns have no names
        return pd.read_csv(io.BytesIO(source.content))
    allocations = read_files(source, Request([], True, {}), None, [])
    for message in allocations.attrs["warnings"]:
        warn(message)
    return allocations
