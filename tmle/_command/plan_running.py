"""`htmle run` and `run_plan`: from an analysis plan to the report, the tables and the JSON."""

import argparse
import json
import os
import platform
import shlex
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import tmle
from superlearner_h._command import connected_workers, reading_of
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
)

from .analysis import about, as_dict, prepare, read_allocations, result_of
from .flags import flags_of
from .folder import RESULTS, check_folder, write_folder
from .plan_reading import Plan, arguments_of, read_plan
from .study import read_studies

if TYPE_CHECKING:
    import pandas as pd

    from tmle._results import Analysis

Path = str | os.PathLike[str]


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
    from tmle._reporting import BLINDED, Family, Origin, Report

    plan = read_plan(path, data, trust_code)
    check_folder(out)
    reader = _Reader(plan, blind)
    planned = {name: _prepare_outcome(plan, name, reader, n_jobs) for name in plan.outcomes}
    members = _families(plan)
    _check_labels(plan, reader)
    analyses = {name: fit() for name, fit in planned.items()}
    families = {
        key: tmle.combine({name: result_of(analyses[name]) for name in names})
        for key, names in members.items()
    }

    command = shlex.join(
        [
            "htmle",
            "run",
            plan.path.name,
            "--out",
            "results",
            *["--data", os.path.basename(plan.data)] * (data is not None),
            *["--blind"] * blind,
            *["--trust-code"] * trust_code,
        ]
    )
    checksums = {name: each for frame in reader.main.values() for name, each in frame.attrs["sha256"].items()}
    report = Report(
        list(analyses.values()),
        [
            plan.labels | ({each.settings["outcome"]: name} if "label" in each.settings else {})
            for name, each in plan.outcomes.items()
        ],
        [
            Family([list(analyses).index(name) for name in members[key]], members[key], each)
            for key, each in families.items()
        ],
        Origin(
            command, plan.title, plan.text, {f"{plan.path.name} (the plan)": plan.sha256} | checksums, blind
        ),
    )
    files = {"report.html": report.page} | {f"{stem}.svg": each for stem, each in report.figures.items()}
    for stem, table in report.tables.items():
        table = table.astype(object).where(table.notna(), None)
        files[f"{stem}.csv"] = as_csv(
            table.assign(blinded=BLINDED)[["blinded", *table]] if blind else table
        ).encode("utf-8-sig" if not table.to_csv().isascii() else "utf-8")
    results = plain(
        {
            "title": plan.title,
            "blinded": blind and BLINDED,
            "plan_sha256": plan.sha256,
            "data_sha256": checksums,
            "seed": plan.shared["seed"],
            "versions": {"Python": platform.python_version(), **versions()},
            "outcomes": {
                name: as_dict(each) | {"input": reading_of(reader.main[name])}
                for name, each in analyses.items()
            },
            "families": {key: each.to_dict() for key, each in families.items()},
            "non_inferiority": {
                name: each.margin.test(each.found).rename(index=label)
                for name, each in analyses.items()
                if each.margin
            },
            "sensitivity": {
                name: {
                    key: result_of(replace(each, found=found)).to_dict()
                    for key, found in each.sensitivity.items()
                }
                for name, each in analyses.items()
                if each.sensitivity
            },
            "files": sorted([*files, RESULTS]),
        }
    )
    write_folder(out, files | {RESULTS: (json.dumps(results, indent=2, allow_nan=False) + "\n").encode()})
    return results, report.outcomes


class _Reader:
    """Reads each analysis's columns from the same bytes. `main` has each outcome's frame."""

    def __init__(self, plan: Plan, blind: bool) -> None:
        from superlearner_h._reading import open_source

        self.plan, self.blind, self.source = plan, blind, open_source(plan.data)
        self.main: dict[str, pd.DataFrame] = {}
        self._shams: dict[str, pd.DataFrame] = {}

    def read(self, settings: dict[str, Any]) -> tuple[argparse.Namespace, "pd.DataFrame", Any]:
        """Return the arguments, the frame and the study."""
        args = arguments_of(self.plan, settings, self.source)
        args.edit, args.blind = partial(self._edit, settings), self.blind
        frame, studies = read_studies(args)
        return args, frame, next(iter(studies.values()))

    def _edit(self, settings: dict[str, Any], frame: "pd.DataFrame") -> "pd.DataFrame":
        _drop_folders(frame)
        return self._with_sham(settings, frame) if self.blind else frame

    def everyone(self, settings: dict[str, Any], study: Any) -> Any:
        """Return the design without the outcome's own conditions, if those rows make a study."""
        from superlearner_h._support import collected_warnings
        from tmle._design import design_of

        if settings["where"] == self.plan.shared["where"]:
            return None
        with collected_warnings(), suppress(InputError):
            design = design_of(self.read(settings | {"where": self.plan.shared["where"]})[2])
            return design if design.arms.names == design_of(study).arms.names else None
        return None

    def _with_sham(self, settings: dict[str, Any], frame: "pd.DataFrame") -> "pd.DataFrame":
        """All analyses of an exposure share the sham, which is drawn for the first one's design."""
        import numpy as np

        from superlearner_h._command import Condition
        from superlearner_h._support import collected_warnings, folded
        from tmle._design import design_of, sham_exposure

        exposures = {folded(str(name)) for name in as_names(settings["exposure"])}
        if any(folded(Condition.parse(each).column) in exposures for each in settings["where"]):
            raise InputError(
                "A blinded run cannot keep rows by their real arm. Name the arms with treated and control."
            )
        key = repr(settings["exposure"])
        for conditions in (
            self.plan.shared["where"],
            settings["where"],
        ):  # all the plan's rows, if they are a study
            if key in self._shams and frame.index.isin(self._shams[key].index).all():
                break
            args = arguments_of(self.plan, settings | {"where": conditions}, self.source)
            try:
                with collected_warnings():  # they may be about the real arms
                    whole, studies = read_studies(args)
            except InputError:
                if conditions == settings["where"]:
                    raise
                continue
            allowed = read_allocations(args.allocations, whole) if args.allocations else None
            self._shams[key] = sham_exposure(design_of(*studies.values()).rows, allowed, settings["seed"])
        sham = frame.copy()
        sham[list(self._shams[key])] = self._shams[key].loc[frame.index]
        # These follow the real arms, or are arms themselves.
        for name in map(settings.get, ("uptake", "own_assignment")):
            if name:
                order = np.argsort(frame[name].astype(object).map(label).to_numpy(), kind="stable")
                sham[name] = frame[name].array[np.random.default_rng(settings["seed"]).permutation(order)]
        return sham


def _drop_folders(frame: "pd.DataFrame") -> None:
    """Name files without their folders, so that the results are the same wherever they lie."""
    attrs = frame.attrs
    for path in list(attrs["sha256"]):
        attrs["sha256"][os.path.basename(path)] = attrs["sha256"].pop(path)
        for key in ("notes", "warnings"):
            attrs[key] = [text.replace(path, os.path.basename(path)) for text in attrs[key]]


def _prepare_outcome(plan: Plan, name: str, reader: _Reader, n_jobs: int | None) -> Callable[[], "Analysis"]:
    """Check an outcome and its sensitivity analyses, and return what fits them."""
    from tmle._design import design_of
    from tmle._results import Margin

    settings, others = plan.outcomes[name].settings, {}
    with about(f"For the outcome {shown(name)}: "):
        args, frame, study = reader.read(settings)
        main, reader.main[name] = prepare(args, frame, study, n_jobs), frame
        _drop_folders(frame)  # of the allocations too
        everyone = reader.everyone(settings, study)
        if design_of(study).is_risk and settings.get("margin", 0) >= 1:
            raise InputError("The margin of a risk is a difference of shares: 0.05 for 5 percentage points.")
    for key, changed in plan.outcomes[name].sensitivity.items():
        with about(f"For the sensitivity analysis {shown(key)} of {shown(name)}: "):
            others[key] = prepare(*reader.read(changed), n_jobs)
    margin = Margin(settings["margin"], settings["better"]) if "margin" in settings else None

    def fit() -> "Analysis":
        with about(f"For the outcome {shown(name)}: "):
            found, sensitivity = main(), {key: each().found for key, each in others.items()}
        title = name if "label" in settings else None
        return replace(
            found,
            found=replace(found.found, everyone=everyone),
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


def _check_labels(plan: Plan, reader: _Reader) -> None:
    """Warn of a label that names nothing, as a slip of the pen would."""
    known: set[str] = set()
    for name, series in (each for frame in reader.main.values() for each in frame.items()):
        levels = list(map(label, series.unique()[:1000]))
        known.update([name], levels, (f"{name}={each}" for each in levels))
    if unused := [name for name in plan.labels if name not in known]:
        warn(
            f"The plan's labels for {listed(unused)} are of no column or level that it uses. Check their "
            "spelling."
        )
