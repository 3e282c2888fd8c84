"""Read an analysis plan, and turn each of its analyses into the arguments that `htmle` would have."""

import argparse
import hashlib
import os
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tmle
from superlearner_h._support import InputError, as_names, check_choice, label, listed, shown

from . import plan_keys as keys
from .estimators import KINDS
from .parser import analysis_parser, probability

_LISTS = ("covariates", "post_baseline", "categorical", "numeric", "where", "subgroups", "describe")


@dataclass(frozen=True)
class Planned:
    """One outcome's `settings`, with the plan's own filled in, and those of its `sensitivity` analyses."""

    settings: dict[str, Any]
    sensitivity: dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Plan:
    """A checked plan. `shared` has the settings of all outcomes, and `outcomes` goes by their labels."""

    path: Path
    text: str
    sha256: str
    title: str | None
    data: str
    labels: dict[str, str]
    shared: dict[str, Any]
    outcomes: dict[str, Planned]


def read_plan(path: str | os.PathLike[str], data: str | os.PathLike[str] | None, trust_code: bool) -> Plan:
    """Check all that can be checked without the data."""
    path = Path(path)
    try:
        content = path.read_bytes()
        plan = tomllib.loads(text := content.decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the plan {path}: {error.strerror}. Check the path.") from error
    except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise InputError(
            f"The plan {path} is not TOML in UTF-8: {error}. Text goes in quotes, and a Windows path in "
            "single ones."
        ) from error
    keys.check_keys(plan, keys.PLAN, "at the top")
    for name, known in (("reading", keys.READING), ("study", keys.STUDY)):
        keys.check_keys(plan.get(name, {}), known, f"under [{name}]")
    if "seed" not in plan:
        raise InputError(
            "The plan needs a seed, so that it always gives the same results. Add seed = 1 at its top."
        )
    if data is None and "data" not in plan:
        raise InputError('The plan names no data. Add data = "FILE" at its top, or give --data.')
    shared = {key: plan[key] for key in ("seed", *keys.ANALYSES) if key in plan} | plan.get("reading", {})
    shared = _changed(
        shared | plan.get("study", {}), {"estimator": plan.get("estimator", {})}, "", trust_code
    )
    labels, outcomes = _read_labels(plan.get("labels", {})), dict[str, Planned]()
    for number, own in enumerate(plan.get("outcomes") or [{}], 1):
        keys.check_keys(own, keys.OUTCOME, where := f"in outcome {number}")
        settings = _changed(shared, own, where, trust_code)
        _check_outcome(settings, where)
        if (name := own.get("label", labels.get(settings["outcome"], settings["outcome"]))) in outcomes:
            raise InputError(f"Two outcomes are called {shown(name)}. Give each a label of its own.")
        outcomes[name] = Planned(settings, {})
    for number, own in enumerate(plan.get("sensitivity", []), 1):
        keys.check_keys(own, keys.SENSITIVITY, where := f"in sensitivity analysis {number}")
        for planned in _chosen(outcomes, own.get("outcomes"), where):
            if own.get("label") in (None, "Main analysis", *planned.sensitivity):
                raise InputError(f"The plan needs a label of its own {where}.")
            if changed := sorted({"confidence", "alternative"} & set(own.get("estimator", {}))):
                raise InputError(
                    f"The plan cannot change the {changed[0]} {where}, whose table has the outcome's."
                )
            plain = {key: value for key, value in planned.settings.items() if key not in keys.ANALYSES}
            planned.sensitivity[own["label"]] = _changed(plain, own, where, trust_code)
    file = str(path.parent / plan["data"]) if data is None else os.fspath(data)
    return Plan(
        path, text, hashlib.sha256(content).hexdigest(), plan.get("title"), file, labels, shared, outcomes
    )


def _changed(
    settings: dict[str, Any], changes: dict[str, Any], where: str, trust_code: bool
) -> dict[str, Any]:
    """Override the settings. Conditions add up, and an estimator keeps the other arguments that it takes."""
    own, inherited = changes.get("estimator", {}), settings.get("estimator", {})
    keys.check_keys(own, keys.ESTIMATOR, where := f"under [estimator] {where}".strip())
    check_choice(
        "kind", kind := own.get("kind", inherited.get("kind", "tmle")).replace("_", "-"), list(KINDS)
    )
    takes = ["library", *getattr(tmle, KINDS[kind])().get_params()]
    if unknown := [key for key in own if key not in ("kind", *takes)]:
        raise InputError(
            f"The plan's {unknown[0]} {where} does not apply to the kind {shown(kind)}. Leave it out."
        )
    for name in (
        own[key] for key in ("library", *keys.LEARNERS) if ":" in own.get(key, "") and not trust_code
    ):
        raise InputError(
            f"The plan names the library {shown(name)}, which would run that module's code. If you trust it, "
            "give --trust-code (trust_code=True)."
        )
    takes = [key for key in takes if not ("library" in own and key in keys.LEARNERS)]
    estimator = {key: value for key, value in inherited.items() if key in takes} | own | {"kind": kind}
    conditions = [*as_names(settings.get("where", [])), *as_names(changes.get("where", []))]
    return settings | changes | {"estimator": estimator, "where": conditions}


def _check_outcome(settings: dict[str, Any], where: str) -> None:
    if absent := [key for key in ("cluster", "exposure", "outcome") if not settings.get(key)]:
        home = "[[outcomes]]" if absent[0] == "outcome" else "[study]"
        raise InputError(f"The plan names no {absent[0]} {where}. Add its column under {home}.")
    if "margin" in settings and not (
        0 < settings["margin"] < float("inf") and settings.get("better") in ("higher", "lower")
    ):
        raise InputError(
            f"The margin {where} must be a positive difference, on the outcome's scale, with better = "
            '"higher" or "lower" beside it.'
        )


def _chosen(outcomes: dict[str, Planned], names: Any, where: str) -> list[Planned]:
    """A sensitivity analysis is of the outcomes that it names, or else the primary ones, or else all."""
    if names is None:
        return [each for each in outcomes.values() if each.settings.get("primary")] or list(outcomes.values())
    if unknown := [name for name in as_names(names) if name not in outcomes]:
        raise InputError(
            f"The plan has no outcome {shown(unknown[0])}, as named {where}. Choose from "
            f"{listed(outcomes, 30)}."
        )
    return [outcomes[str(name)] for name in as_names(names)]


def _read_labels(table: dict[str, Any]) -> dict[str, str]:
    """A column's own table has its `label`, and those of its levels."""
    labels = {}
    for name, given in table.items():
        for level, text in given.items() if isinstance(given, dict) else [("label", given)]:
            if not isinstance(text, str):
                raise InputError(
                    f"The plan's label for {shown(name)} must be text in quotes, and is {shown(text)}."
                )
            labels[name if level == "label" else f"{name}={level}"] = text
    return labels


def arguments_of(plan: Plan, settings: dict[str, Any], source: Any) -> argparse.Namespace:
    """Return what the flags of the same analysis would give. `source` is the data's file."""
    args = analysis_parser().parse_args(["-", "--cluster=", "--exposure=", "--outcome="])
    estimator = dict(settings["estimator"])
    kind, known = estimator.pop("kind"), {*keys.READING, *keys.STUDY, *keys.ANALYSES, "seed"}
    given = {
        key: as_names(value) if key in _LISTS else value for key, value in settings.items() if key in known
    }
    given |= {key: estimator.pop(key) for key in keys.FLAGS if key in estimator}
    given |= {key: str(plan.path.parent / settings[key]) for key in ("join", "allocations") if key in given}
    vars(args).update(
        given,
        file=source,
        outcome=[[settings["outcome"]]],
        subgroup=given.get("subgroups", []),
        settings=estimator,
    )
    args.estimator, args.adaptive = ("tmle", True) if kind == "adaptive" else (kind, False)
    args.effect = args.effect and args.effect.replace("-", "_")
    args.levels = {True: "", False: None}[args.levels] if isinstance(args.levels, bool) else args.levels
    args.sheet = None if args.sheet is None else str(args.sheet)
    missing = args.missing if isinstance(args.missing, dict) else {"": args.missing}
    args.missing = [
        f"{name}=" * bool(name) + label(each) for name, values in missing.items() for each in as_names(values)
    ]
    try:
        args.assignment_probability = _chances(args.assignment_probability)
    except argparse.ArgumentTypeError as error:
        raise InputError(f"The plan's assignment_probability {error}.") from error
    return args


def _chances(given: Any) -> Any:
    if isinstance(given, dict):
        return {arm: _chances(each) for arm, each in given.items()}
    return probability(given) if isinstance(given, str) else given
