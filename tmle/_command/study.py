"""Read the file, and build the study from the flags."""

import argparse
from typing import TYPE_CHECKING, Any

import tmle
from superlearner_h._command import id_flag, read_input, split_names
from superlearner_h._support import InputError, folded, label

if TYPE_CHECKING:
    import pandas as pd

_AS_GIVEN = (
    "period exposure_level covariates weights target assignment_probability outcome_bounds "
    "missing_outcomes post_baseline randomized"
)


def read_study(args: argparse.Namespace) -> tuple["pd.DataFrame", Any]:
    """Read only the columns that have a role."""
    from tmle._design import START_NAMES

    ids = {name: id_flag(args, getattr(args, name)) for name in ("cluster", "block", "strata")}
    exposure, chances = id_flag(args, args.exposure), args.assignment_probability
    chances = chances.values() if isinstance(chances, dict) else [chances]
    outcome, sizes = _outcome(args), [*filter(None, [args.trials, args.person_time, args.time])]
    others = [*exposure, args.outcome, *sizes, *filter(None, [args.period]), *args.covariates]
    others += args.post_baseline
    others += [each for each in chances if isinstance(each, str) and each != "observed"]
    named = [name for names in ids.values() for name in names]
    columns = [*ids["cluster"], *others, *args.subgroup, *named, *filter(None, [args.weights])]
    kinds = {name: "id" for name in named if name not in others}
    starts = START_NAMES if args.time or args.person_time else ()  # to tell start-stop rows
    frame = read_input(
        args, columns, kinds, cluster=ids["cluster"], never_na=[args.outcome, *sizes], optional=starts
    )
    given = {name: getattr(args, name) for name in _AS_GIVEN.split()}
    given |= {name: names or None for name, names in ids.items()}
    given |= {name: _levels(getattr(args, name), frame[exposure[0]]) for name in ("treated", "control")}
    given["event"] = _levels(args.event, frame[args.outcome])
    for name in ("baseline", "period_order"):
        given[name] = _levels(getattr(args, name), frame[args.period]) if args.period else getattr(args, name)
    return frame, tmle.Study(
        frame, exposure=exposure if len(exposure) > 1 else exposure[0], outcome=outcome, **given
    )


def _outcome(args: argparse.Namespace) -> Any:
    if sum(each is not None for each in (args.trials, args.person_time, args.time)) > 1:
        raise InputError("--trials, --person-time and --time are three kinds of outcome. Give one of them.")
    for flag, needed in {
        "per": "person_time",
        "horizon": "time",
        "summary": "time",
        "time": "horizon",
    }.items():
        if getattr(args, flag) is not None and getattr(args, needed) is None:
            remedy = ", or for a rate write --person-time" if flag == "time" else ""
            raise InputError(f"--{flag} needs --{needed.replace('_', '-')}. Add it{remedy}.")
    if args.trials is not None:
        return tmle.Proportion(args.outcome, args.trials)
    if args.person_time is not None:
        return tmle.Rate(args.outcome, args.person_time, 1 if args.per is None else args.per)
    if args.time is not None:
        return tmle.Survival(args.time, args.outcome, args.horizon, args.summary or "risk")
    return args.outcome


def _levels(text: str | None, series: "pd.Series") -> Any:
    """Commas part levels, unless the whole text is one."""
    if text is None or len(names := split_names(text)) < 2:
        return text
    return text if folded(text) in {folded(label(level)) for level in series.unique()} else names
