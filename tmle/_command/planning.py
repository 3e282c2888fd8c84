"""`htmle power`: a trial's power and size, from assumptions or from pilot data."""

import argparse
import io
import json
import sys
from contextlib import suppress
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import tmle
from superlearner_h._command import (
    add_fitting_options,
    add_list,
    add_reading_options,
    connected_workers,
    describe_input,
    find_library,
    flags_of,
    fraction,
    id_flag,
    read_input,
    split_names,
    with_whole_names,
)
from superlearner_h._support import InputError, check_output, check_probability, write_atomically

from .estimators import KINDS

_SETTINGS = (
    "size icc sd risk rate k size_cv explained share steps analysis autocorrelation alpha matching loss"
)
# It divides into the usual arms and pairs, and stands in until the number of clusters has been found.
_PLACEHOLDER = 600


def power_parser() -> argparse.ArgumentParser:
    """Return the command's flags."""
    parser = argparse.ArgumentParser(
        prog="htmle power",
        usage="htmle power [PILOT] [--clusters N] [--size N] [--effect D] --sd S --icc R [options]",
        description="Plan a cluster trial. Give two of --clusters, --size and --effect, and get the third.",
        allow_abbrev=False,
    )
    parser.add_argument("file", metavar="PILOT", nargs="?", help="pilot data, for the outcome and the sizes")
    add = flags_of(parser.add_argument_group("the question"))
    add("--clusters", "N", "all the clusters, of both arms", type=int)
    add(
        "--size",
        "N",
        "the mean people in one; for a wedge, in one period; for a rate, person-time",
        type=fraction,
    )
    add("--effect", "D", "the difference, treated minus control", type=fraction)
    add("--direction", ["increase", "decrease"], "that of the effect, if it is sought", default="increase")
    add("--power", "P", "the power that is wanted (default 0.8)", type=fraction, default=0.8)
    add("--alpha", "P", "the level of the two-sided test (default 0.05)", type=fraction)

    add = flags_of(parser.add_argument_group("the outcome under control"))
    add("--sd", "S", "a continuous outcome's standard deviation", type=fraction)
    add("--risk", "P", "a binary outcome's risk", type=fraction)
    add("--rate", "R", "events per unit of person-time", type=fraction)
    add("--icc", "R", "the intracluster correlation of a mean or a risk", type=fraction)
    add("--k", "K", "the coefficient of variation of the clusters' rates", type=fraction)
    shares = {"type": fraction, "nargs": 2, "metavar": ("BETWEEN", "WITHIN")}
    add("--explained", "X", "the shares of the variance that covariates explain", **shares)

    add = flags_of(parser.add_argument_group("the design"))
    add("--size-cv", "CV", "the coefficient of variation of the sizes", type=fraction)
    add("--share", "P", "the share of the clusters that are treated (default 1/2)", type=fraction)
    add("--matching", "R", "matched pairs, whose clusters' levels have this correlation", type=fraction)
    add("--loss", "P", "the share of people lost to follow-up", type=fraction)
    add("--steps", "N", "a stepped wedge of N + 1 periods", type=int)
    add("--analysis", ["average", "constant"], "its effect: averaged over the times (default), or constant")
    add(
        "--autocorrelation",
        "R",
        "that of a cluster's level in neighboring periods (default 1)",
        type=fraction,
    )

    add = flags_of(pilot := parser.add_argument_group("the pilot's columns"))
    add("--cluster", "C", "the column of cluster ids, or several")
    add("--outcome", "Y", "the column of the outcome")
    add_list(pilot, "--covariates", "the covariates that the trial will adjust for")
    add("--event", "V", "the outcome level that counts as 1", type=split_names)
    add("--trials", "N", "the column of the total that the events are out of")
    add("--person-time", "T", "the column of the time at risk")

    add = flags_of(add_fitting_options(parser))
    add("--simulate", "N", "also analyze N simulated trials", type=int)
    add("--estimator", list(KINDS), "theirs (default: tmle, or for a wedge within-cluster)")
    add = flags_of(parser.add_argument_group("output"))
    add("--plot", "FILE", "draw the power against the clusters, as .svg, .png or .pdf")
    add("--json", "", "print JSON")
    add_reading_options(parser)
    return parser


def power(args: argparse.Namespace) -> None:
    """Answer the question that the flags leave open."""
    _check(args)
    check_probability("--power", args.power)
    with connected_workers(args) as n_jobs:
        trial, reading = _read_trial(args, n_jobs)
        if args.clusters is None:
            trial = replace(trial, clusters=trial.clusters_for(args.effect, args.power))
        elif args.size is None and args.file is None:
            trial = replace(trial, size=trial.size_for(args.effect, args.power))
        effect = (
            trial.detectable(args.power, direction=args.direction)
            if args.effect is None
            and (args.simulate or args.plot or args.json or args.direction == "decrease")
            else args.effect
        )
        simulated = None
        if args.simulate is not None:
            simulated = trial.simulate_power(
                effect, _estimator(args), args.simulate, n_jobs=n_jobs, random_state=args.seed
            )
    summary = trial.summary(effect, args.power)
    if args.json:
        print(
            json.dumps(
                _as_dict(trial, effect, args.power)
                | {"simulated": simulated and asdict(simulated), "summary": summary},
                indent=2,
            )
        )
    else:
        print(*filter(None, [reading, summary, simulated]), sep="\n\n")
    if args.plot:
        _write_plot(trial, effect, args.plot)


def _check(args: argparse.Namespace) -> None:
    of_pilot = [args.cluster, args.outcome, args.covariates, args.event, args.trials, args.person_time]
    if args.file is None and any(of_pilot):
        raise InputError("--cluster, --outcome and their like name columns of pilot data. Give its file too.")
    if args.file is not None and not (args.cluster and args.outcome and args.clusters):
        raise InputError(
            "Pilot data need --cluster and --outcome, and --clusters: about how many the trial will have."
        )
    if args.trials and args.person_time:
        raise InputError("--trials and --person-time are kinds of outcome. Give one of them.")
    if args.file is None and [args.clusters, args.size, args.effect].count(None) > 1:
        raise InputError("Give at least two of --clusters, --size and --effect.")
    if args.estimator and args.simulate is None:
        raise InputError("--estimator is for simulated trials. Add --simulate 1000.")
    check_output(args.plot, args.file, args.join)
    if args.plot and Path(args.plot).suffix.lower() not in (".svg", ".png", ".pdf"):
        raise InputError(f"--plot writes .svg, .png or .pdf. Give {args.plot} one of those endings.")


def _read_trial(args: argparse.Namespace, n_jobs: int | None) -> tuple[Any, str]:
    """Also say how any pilot was read."""
    given = {name: value for name in _SETTINGS.split() if (value := getattr(args, name)) is not None}
    if args.file is None:
        given.setdefault("size", 1)
        return tmle.Trial(_PLACEHOLDER if args.clusters is None else args.clusters, **given), ""
    ids, counts = id_flag(args, args.cluster), [args.outcome, *filter(None, [args.trials, args.person_time])]
    frame = with_whole_names(
        args,
        lambda: read_input(
            args, [*ids, *counts, *args.covariates], dict.fromkeys(ids, "id"), cluster=ids, never_na=counts
        ),
    )
    outcome = (
        tmle.Proportion(*counts) if args.trials else tmle.Rate(*counts) if args.person_time else args.outcome
    )
    roles = {"cluster": ids, "outcome": outcome, "covariates": args.covariates, "event": args.event}
    fitting = {
        "learner": find_library(args.library) or "default",
        "n_jobs": n_jobs,
        "random_state": args.seed,
    }
    return tmle.Trial.from_data(frame, clusters=args.clusters, **roles, **fitting, **given), describe_input(
        frame
    )


def _estimator(args: argparse.Namespace) -> Any:
    name = args.estimator or ("within-cluster" if args.steps else "tmle")
    estimator = getattr(tmle, KINDS[name])(confidence=1 - (args.alpha or 0.05))
    if name == "within-cluster" and args.analysis:
        estimator.set_params(effect=args.analysis)
    keys = {"outcome_learner", "candidates"} & set(estimator.get_params()) if args.library else ()
    return estimator.set_params(**dict.fromkeys(keys, find_library(args.library)))


def _as_dict(trial: Any, effect: float, wanted: float) -> dict[str, Any]:
    found = {each.name: getattr(trial, each.name) for each in fields(trial)}
    found |= {"effect": effect, "power": trial.power(effect), "design_effect": trial.design_effect}
    questions = {"clusters_for": trial.clusters_for, "size_for": trial.size_for}
    if trial.pilot is not None:
        names = ("icc_interval", "gain", "gain_interval", "notes")
        found["pilot"] = {name: getattr(trial.pilot, name) for name in names}
        questions["unfavorable_clusters"] = trial.unfavorable().clusters_for
    for name, question in questions.items():
        found[name] = None
        with suppress(InputError):
            found[name] = question(effect, wanted)
    return found


def _write_plot(trial: Any, effect: float, path: str) -> None:
    from matplotlib.figure import Figure

    figure, stream = Figure(figsize=(6, 4), layout="constrained"), io.BytesIO()
    trial.plot_power(effect, figure.subplots())
    figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=200)
    write_atomically(path, stream.getvalue())
    print(f"htmle power: wrote {path}", file=sys.stderr)
