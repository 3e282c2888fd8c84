"""What `htmle` does: read the file, fit, and print."""

import argparse
import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import tmle
from superlearner_h._command import connected_workers, describe_input, print_json, with_whole_names
from superlearner_h._support import InputError, as_names, check_output, shown, warn, warnings_about

from .estimators import ESTIMATORS, blind_learner, build_estimator
from .plan_writing import write_plan
from .study import read_studies

if TYPE_CHECKING:
    import pandas as pd

    from tmle._results import Analysis


def analyze(args: argparse.Namespace, command: str) -> None:
    """Run the analysis. `command` is the line that repeats it."""
    from tmle._reporting import Family, write_report

    if (args.label or args.figures) and not (args.report or args.write_plan):
        raise InputError("--label and --figures are for the report. Add --report OUT.html.")
    check_output(args.report, args.file, args.join, args.allocations)
    frame, studies = with_whole_names(args, lambda: read_studies(args))
    with connected_workers(args) as n_jobs:
        planned, found = {}, {}
        subjects = {name: f"For the outcome {shown(name)}: " * (len(studies) > 1) for name in studies}
        for name, study in studies.items():
            with about(subjects[name]):
                planned[name] = prepare(args, frame, study, n_jobs)
        if args.write_plan:
            write_plan(args, studies)
            return
        for name, run in planned.items():
            with about(subjects[name]), warnings_about(subjects[name]):
                found[name] = run()
    results: dict[Any, Any] = {name: result_of(each) for name, each in found.items()}
    combined = [tmle.combine(results)] if len(found) > 1 else []
    if args.json:
        outcomes = {name: as_dict(each) for name, each in found.items()}
        # A script that overrides --outcome with a later one finds that outcome's keys at the top.
        *_, last = outcomes.values()
        print_json(
            last | ({"outcomes": outcomes, "combined": combined[0].to_dict()} if combined else {}), frame
        )
    else:
        print(describe_input(frame), *map(_as_text, found.values()), *combined, sep="\n\n")
    if args.report:
        families = [Family(range(len(found)), list(found), each) for each in combined]
        options: dict[str, Any] = {"labels": dict(args.label), "figures": args.figures, "command": command}
        write_report(list(found.values()), args.report, families=families, **options)
        print(f"htmle: wrote {args.report}", file=sys.stderr)


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Say what an error is about, in front of its message."""
    try:
        yield
    except InputError as error:
        raise InputError(subject + str(error)) from error


def result_of(analysis: "Analysis") -> Any:
    """Return the user's view of its main estimate."""
    from tmle import _results

    return _results.result_of(analysis.found)


def prepare(
    args: argparse.Namespace, frame: "pd.DataFrame", study: Any, n_jobs: int | None
) -> Callable[[], "Analysis"]:
    """Check all that is asked of one outcome, and return what fits it."""
    from tmle import _effects, _estimators
    from tmle._design import design_of, split_study
    from tmle._results import Analysis, beside_estimate, findings_of

    _check_flags(args)
    build = partial(build_estimator, args=args, roles=design_of(study).roles, n_jobs=n_jobs)
    estimator = build("AdaptiveTMLE" if args.adaptive else ESTIMATORS[args.estimator], strict=True)
    others = [*map(build, ["Unadjusted", "IPTW", "GComputation"])]
    others += [build("TMLE").set_params(model=model) for model in ("I", "II")]
    others += [each for each in [build("WithinCluster")] if args.compare and _estimators.serves(each, study)]
    parts = [part for column in args.subgroup for part in split_study(study, column)[0].values()]
    for each, part in [*product([estimator], [study, *parts]), *product(others * args.compare, [study])]:
        _estimators.check_estimator(each, part)
    plans = {}
    if args.uptake:
        plans["complier"] = _effects.plan_compliers(study, estimator, args.uptake)
    if args.own_assignment:
        plans["spillover"] = _effects.plan_spillover(study, estimator, args.own_assignment)
    if args.tipping_point:
        plans["missing_sensitivity"] = _effects.plan_sensitivity(study, estimator)
    randomize = _randomization_test(args, frame, study, n_jobs) if args.randomization_test else None

    def fit() -> Analysis:
        test = randomize and randomize()
        subgroups = [tmle.subgroup_effects(study, estimator, by=column) for column in args.subgroup]
        if plans:  # which raise the result's warnings with their own
            result, run = _estimators.analyze(estimator, design_of(study))
            further = {key: plan(result, run) for key, plan in plans.items()}
        else:
            result, further = estimator.fit(study), {}
        test = test and beside_estimate(test, findings_of(result).inference, result.estimator)
        comparison = tmle.compare(study, others) if args.compare else None
        described = list(dict.fromkeys([*args.covariates, *args.subgroup, *args.describe]))
        return Analysis(
            findings_of(result),
            test,
            subgroups,
            comparison,
            further,
            uptake=args.uptake,
            described=described,
            constrained=bool(args.allocations),
        )

    return fit


def _check_flags(args: argparse.Namespace) -> None:
    if args.adaptive and args.estimator != "tmle":
        raise InputError(f"--adaptive is a kind of TMLE, and does not go with --estimator {args.estimator}.")
    if args.allocations and not args.randomization_test:
        raise InputError("--allocations is for the randomization test. Add --randomization-test.")
    if args.randomization_test and args.effect == "by_time":
        raise InputError(
            "The randomization test is of one effect, and does not go with --effect by-time. Leave that out."
        )


def as_dict(found: "Analysis") -> dict[str, Any]:
    """Return an outcome's object in the JSON."""
    from superlearner_h._support import nested

    return {
        **result_of(found).to_dict(),
        "subgroups": {each.by: each.to_dict() for each in found.subgroups},
        "comparison": nested(found.comparison),
        "randomization_test": found.randomization and found.randomization.to_dict(),
        **dict.fromkeys(["complier", "spillover", "missing_sensitivity"]),
        **{key: each.to_dict() for key, each in found.further.items()},
    }


def _as_text(found: "Analysis") -> str:
    from tmle._reporting import format_effects, format_randomization

    result, test = result_of(found), found.randomization
    blocks = [result, test and format_randomization(test, result.notes), *found.subgroups, found.comparison]
    blocks += [format_effects(each, result.notes) for each in found.further.values()]
    return "\n\n".join(str(each) for each in blocks if each is not None)


def _randomization_test(
    args: argparse.Namespace, frame: "pd.DataFrame", study: Any, n_jobs: int | None
) -> Callable[[], Any]:
    """Check that the design can be repeated, and return what runs the test."""
    from tmle._design import allowed_allocations, design_of

    allocations = read_allocations(args.allocations, frame) if args.allocations else None
    if allocations is not None and args.blind:  # cvcrand's mark is that of the real allocation
        allocations = allocations.drop(columns="SchemeChosen", errors="ignore")
    allowed_allocations(design_of(study).rows, design_of(study).analyzed, allocations, 1, 0)
    given = {key: value for key in ("confidence", "alternative") if (value := getattr(args, key)) is not None}
    if args.estimator == "within-cluster":
        given["estimator"] = tmle.WithinCluster(args.settings.get("effect", args.effect or "average"))
    learner = blind_learner(args, as_names(study.exposure), n_jobs)
    return partial(
        tmle.randomization_test,
        study,
        learner=learner,
        allocations=allocations,
        random_state=args.seed,
        **given,
    )


def read_allocations(file: str, frame: "pd.DataFrame") -> "pd.DataFrame":
    """Read the allowed allocations, and add their checksum to the frame's."""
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
