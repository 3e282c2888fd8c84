"""`htmle run` and `run_plan`: from an analysis plan to the report, the tables and the JSON."""

import argparse
import json
import os
import platform
import shlex
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import tmle
from superlearner_h._command import connected_workers, flags_of, reading_of
from superlearner_h._support import (
    InputError,
    as_csv,
    as_names,
    columns,
    label,
    listed,
    shown,
    versions,
    warn,
    warnings_about,
)

from .analysis import about, as_dict, prepare, result_of
from .folder import RESULTS, check_folder, write_folder
from .plan_data import Reader, drop_folders
from .plan_reading import Plan, read_plan

if TYPE_CHECKING:
    import pandas as pd

    from tmle._results import Analysis

Path = str | os.PathLike[str]
_PARTIAL_FLOW = (
    "The flow and the baseline table have only the rows that meet this outcome's own where, because with the "
    "others the data do not make the same study. To count those as excluded, leave their outcome blank, and "
    "give them any weight or time."
)


def run_parser() -> argparse.ArgumentParser:
    """Return the command's flags."""
    parser = argparse.ArgumentParser(
        prog="htmle run",
        description="Run an analysis plan, and write its report, tables and figures.",
        epilog="To start a plan, add --write-plan PLAN.toml to an htmle command.",
        allow_abbrev=False,
    )
    parser.add_argument("plan", metavar="PLAN.toml")
    add = flags_of(parser)
    add("--out", "FOLDER", "where the files go", required=True)
    add("--data", "FILE", "the data, in place of those that the plan names")
    add("--blind", "", "use a sham allocation, and show nothing of the real arms")
    add("--trust-code", "", "let the plan import a library of your own, as module:attribute")
    add("--jobs", "N", "workers; -1 is all cores. The numbers do not change", type=int)
    add("--scheduler", "ADDRESS", "run on the Dask cluster at this address")
    return parser


def run(args: argparse.Namespace) -> None:
    """Run the plan, and print its table of outcomes."""
    from tmle._reporting import BLINDED

    with connected_workers(args) as n_jobs:
        _, rows = _run(args.plan, args.out, args.data, args.blind, args.trust_code, n_jobs)
    print(
        *[BLINDED] * args.blind, columns([row + [""] * (len(rows[0]) - len(row)) for row in rows]), sep="\n"
    )
    print(
        f"htmle run: wrote {os.path.join(args.out, 'report.html')}, with its tables and figures",
        file=sys.stderr,
    )


def run_plan(
    path: Path,
    out: Path,
    *,
    data: Path | None = None,
    blind: bool = False,
    trust_code: bool = False,
    n_jobs: int | None = None,
) -> dict[str, Any]:
    """Run an analysis plan, as `htmle run` does, and return the content of its `results.json`.

    Every analysis is checked before any is fitted, and the output is written whole or not at all.

    Args:
        path: The plan, in TOML.
        out: The folder for `report.html`, `results.json`, a CSV file for each table, and the figures. The
            files of an earlier run there are replaced.
        data: The data's file, in place of the one that the plan names.
        blind: Replace the arms by a sham allocation that the design allows, and mark every file.
        trust_code: Let the plan import a library of your own, named as `module:attribute`.
        n_jobs: The number of workers, as in joblib. It never changes a result.
    """
    return _run(path, out, data, blind, trust_code, n_jobs)[0]


def _run(
    path: Path, out: Path, data: Path | None, blind: bool, trust_code: bool, n_jobs: int | None
) -> tuple[dict[str, Any], list[list[str]]]:
    """Also return the table of outcomes, as text."""
    from superlearner_h._support import plain
    from tmle._reporting import BLINDED, Origin

    plan = read_plan(path, data, trust_code)
    check_folder(out)
    reader = Reader(plan, blind)
    planned = {name: _prepare_outcome(plan, name, reader, n_jobs) for name in plan.outcomes}
    members = _families(plan)
    _check_labels(plan, reader)
    analyses = {name: fit() for name, fit in planned.items()}
    families = {
        key: tmle.combine({name: result_of(analyses[name]) for name in names})
        for key, names in members.items()
    }

    checksums = {name: each for frame in reader.main.values() for name, each in frame.attrs["sha256"].items()}
    flags = ["--data", os.path.basename(plan.data)] * (data is not None)
    flags += ["--blind"] * blind + ["--trust-code"] * trust_code
    command = shlex.join(["htmle", "run", plan.path.name, "--out", "results", *flags])
    sums = {f"{plan.path.name} (the plan)": plan.sha256} | checksums
    report = _report(plan, analyses, members, families, Origin(command, plan.title, plan.text, sums, blind))
    files = {"report.html": report.page} | {f"{stem}.svg": each for stem, each in report.figures.items()}
    files |= {f"{stem}.csv": _csv(table, BLINDED * blind) for stem, table in report.tables.items()}
    results = {
        "title": plan.title,
        "blinded": blind and BLINDED,
        "plan_sha256": plan.sha256,
        "data_sha256": checksums,
        "seed": plan.shared["seed"],
        "versions": {"Python": platform.python_version(), **versions()},
        **_by_outcome(analyses, reader),
        "families": {key: each.to_dict() for key, each in families.items()},
        "files": sorted([*files, RESULTS]),
    }
    text = json.dumps(results := plain(results), indent=2, allow_nan=False)
    write_folder(out, files | {RESULTS: f"{text}\n".encode()})
    return results, report.outcomes


def _report(
    plan: Plan,
    analyses: dict[str, "Analysis"],
    members: dict[str, list[str]],
    families: dict[str, Any],
    origin: Any,
) -> Any:
    from tmle._reporting import Family, Report

    names = list(analyses)
    labels = [
        plan.labels | (each.found.naming(each.title) if each.title else {}) for each in analyses.values()
    ]
    groups = [
        Family(list(map(names.index, members[key])), members[key], each) for key, each in families.items()
    ]
    return Report(list(analyses.values()), labels, groups, origin)


def _csv(table: "pd.DataFrame", mark: str) -> bytes:
    """Leave missing cells empty. Excel needs a byte-order mark to read anything but ASCII."""
    table = table.astype(object).where(table.notna(), None)
    text = as_csv(table.assign(blinded=mark)[["blinded", *table]] if mark else table)
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _by_outcome(analyses: dict[str, "Analysis"], reader: Reader) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {"outcomes": {}, "non_inferiority": {}, "sensitivity": {}}
    for name, each in analyses.items():
        found["outcomes"][name] = as_dict(each) | {"input": reading_of(reader.main[name])}
        if each.margin:
            found["non_inferiority"][name] = each.margin.test(each.found).rename(index=label)
        for key, other in each.sensitivity.items():
            found["sensitivity"].setdefault(name, {})[key] = result_of(replace(each, found=other)).to_dict()
    return found


def _prepare_outcome(plan: Plan, name: str, reader: Reader, n_jobs: int | None) -> Callable[[], "Analysis"]:
    """Check an outcome and its sensitivity analyses, and return what fits them."""
    from tmle._design import design_of
    from tmle._notes import warning
    from tmle._results import Margin

    settings, others = plan.outcomes[name].settings, {}
    end = ", under the sham allocation: " if reader.blind else ": "
    subject = f"For the outcome {shown(name)}{end}"
    subjects = {
        key: f"For the sensitivity analysis {shown(key)} of {shown(name)}{end}"
        for key in plan.outcomes[name].sensitivity
    }
    with about(subject):
        args, frame, study = reader.read(settings)
        main, reader.main[name] = prepare(args, frame, study, n_jobs), frame
        drop_folders(frame)  # of the allocations too
        everyone, notes = None, []
        if settings["where"] != plan.shared["where"] and not (everyone := reader.everyone(settings, study)):
            notes.append(warning(_PARTIAL_FLOW))
            warn(subject + _PARTIAL_FLOW)
        if design_of(study).is_risk and settings.get("margin", 0) >= 1:
            raise InputError("The margin of a risk is a difference of shares: 0.05 for 5 percentage points.")
    for key, changed in plan.outcomes[name].sensitivity.items():
        with about(subjects[key]):
            others[key] = prepare(*reader.read(changed), n_jobs)
    margin = Margin(settings["margin"], settings["better"]) if "margin" in settings else None

    def fit() -> "Analysis":
        with about(subject), warnings_about(subject):
            found, sensitivity = main(), {}
        for key, other in others.items():
            with about(subjects[key]), warnings_about(subjects[key]):
                sensitivity[key] = other().found
        title = name if "label" in settings else None
        return replace(
            found,
            found=replace(found.found, everyone=everyone, notes=[*found.found.notes, *notes]),
            sensitivity=sensitivity,
            margin=margin,
            title=title,
            primary=settings.get("primary", False),
        )

    return fit


def _families(plan: Plan) -> dict[str, list[str]]:
    """List the outcomes that are adjusted together, and check that they can be."""
    families: dict[str, list[str]] = {}
    for name, each in plan.outcomes.items():
        if "family" in each.settings:
            families.setdefault(each.settings["family"], []).append(name)
    for key, names in families.items():
        members = [plan.outcomes[name].settings for name in names]
        shared = [
            (
                as_names(each["cluster"]),
                as_names(each.get("block", [])),
                each["estimator"].get("confidence", 0.95),
                each["estimator"].get("alternative", "two-sided"),
            )
            for each in members
        ]
        if len(names) < 2 or any(each != shared[0] for each in shared):
            raise InputError(
                f"The family {shown(key)} has {listed(names)}. Outcomes that are adjusted together must be "
                "two or more, with the same cluster, block, confidence and alternative."
            )
    return families


def _check_labels(plan: Plan, reader: Reader) -> None:
    """Refuse a label that could name two levels, and warn of one that names nothing."""
    from tmle._design import Labels

    known: set[str] = set()
    for name, series in (each for frame in reader.main.values() for each in frame.items()):
        levels = list(map(label, series.unique()[:1000]))
        known.update([name], levels, (f"{name}={each}" for each in levels))
    for frame in reader.main.values():
        Labels.read(frame, plan.labels)
        coded = frame.attrs.get("value_labels", {}).items()
        known.update(f"{name}={label(code)}" for name, codes in coded for code in codes)
    if unused := [name for name in plan.labels if name not in known]:
        warn(
            f"The plan's labels for {listed(unused)} are of no column or level that it uses. Check their "
            "spelling."
        )
