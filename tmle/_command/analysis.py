"""What `htmle` does: read the file, fit, and print."""

import argparse
import io
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import tmle
from superlearner_h._command import connected_workers, describe_input, print_json, with_whole_names
from superlearner_h._support import InputError, as_names, check_output, shown, warn

from .estimators import ESTIMATORS, blind_learner, build_estimator
from .study import read_studies

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class _Found:
    """All that was asked of one outcome. `further` goes by its key in the JSON."""

    result: Any
    test: Any
    subgroups: list[Any]
    comparison: Any
    further: dict[str, Any]


def analyze(args: argparse.Namespace, command: str) -> None:
    """Run the analysis. `command` is the line that repeats it."""
    from tmle._reporting import write_report
    from tmle._results import findings_of

    if args.adaptive and args.estimator != "tmle":
        raise InputError(f"--adaptive is a kind of TMLE, and does not go with --estimator {args.estimator}.")
    if args.allocations and not args.randomization_test:
        raise InputError("--allocations is for the randomization test. Add --randomization-test.")
    if args.randomization_test and args.effect == "by_time":
        raise InputError(
            "The randomization test is of a constant effect, and does not go with --effect by-time."
        )
    if args.report:
        check_output(args.report, args.file, args.join, args.allocations)
    frame, studies = with_whole_names(args, lambda: read_studies(args))
    with connected_workers(args) as n_jobs:
        planned = {}
        for name, study in studies.items():
            try:
                planned[name] = _plan(args, frame, study, n_jobs)
            except InputError as error:
                raise InputError(
                    f"For the outcome {shown(name)}: " * (len(studies) > 1) + str(error)
                ) from error
        found = {name: run() for name, run in planned.items()}
    first, *others = found.values()
    combined = [tmle.combine({name: each.result for name, each in found.items()})] if others else []
    if args.json and others:
        outcomes = {name: _as_dict(each) for name, each in found.items()}
        # A script that overrides --outcome with a later one finds that outcome's keys at the top.
        *_, last = outcomes.values()
        print_json(last | {"outcomes": outcomes, "combined": combined[0].to_dict()}, frame)
    elif args.json:
        print_json(_as_dict(first), frame)
    else:
        print(describe_input(frame), *map(_as_text, found.values()), *combined, sep="\n\n")
    if args.report:
        write_report(
            findings_of(first.result),
            args.report,
            command=command,
            subgroups=[each for one in found.values() for each in one.subgroups],
            other_notes=[
                f"{name}: {note}"
                for name, each in found.items()
                for note in each.result.notes
                if note not in first.result.notes
            ],
            comparison=first.comparison,
            randomization=first.test,
            further=[*combined, *(each for one in found.values() for each in one.further.values())],
        )
        print(f"htmle: wrote {args.report}", file=sys.stderr)


def _plan(
    args: argparse.Namespace, frame: "pd.DataFrame", study: Any, n_jobs: int | None
) -> Callable[[], _Found]:
    """Check all that is asked of one outcome, and return what fits it."""
    from tmle import _effects, _estimators
    from tmle._design import design_of, split_study
    from tmle._results import beside_estimate, findings_of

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

    def fit() -> _Found:
        test = _randomization_test(args, frame, study, n_jobs) if args.randomization_test else None
        subgroups = [tmle.subgroup_effects(study, estimator, by=column) for column in args.subgroup]
        if plans:  # which raise the result's warnings with their own
            result, run = _estimators.analyze(estimator, design_of(study))
            further = {key: plan(result, run) for key, plan in plans.items()}
        else:
            result, further = estimator.fit(study), {}
        test = test and beside_estimate(test, findings_of(result).inference, result.estimator)
        comparison = tmle.compare(study, others) if args.compare else None
        return _Found(result, test, subgroups, comparison, further)

    return fit


def _as_dict(found: _Found) -> dict[str, Any]:
    from superlearner_h._support import nested

    return {
        **found.result.to_dict(),
        "subgroups": {each.by: each.to_dict() for each in found.subgroups},
        "comparison": nested(found.comparison),
        "randomization_test": found.test and found.test.to_dict(),
        **dict.fromkeys(["complier", "spillover", "missing_sensitivity"]),
        **{key: each.to_dict() for key, each in found.further.items()},
    }


def _as_text(found: _Found) -> str:
    from tmle._reporting import format_effects, format_randomization

    known = found.result.notes
    blocks = [
        found.result,
        found.test and format_randomization(found.test, known),
        *found.subgroups,
        found.comparison,
    ]
    blocks += [format_effects(each, known) for each in found.further.values()]
    return "\n\n".join(str(each) for each in blocks if each is not None)


def _randomization_test(
    args: argparse.Namespace, frame: "pd.DataFrame", study: Any, n_jobs: int | None
) -> Any:
    allocations = _read_allocations(args.allocations, frame) if args.allocations else None
    given = {key: value for key in ("confidence", "alternative") if (value := getattr(args, key)) is not None}
    statistic = tmle.WithinCluster() if args.estimator == "within-cluster" else None
    learner = blind_learner(args, as_names(study.exposure), n_jobs)
    return tmle.randomization_test(
        study, learner=learner, estimator=statistic, allocations=allocations, random_state=args.seed, **given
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
