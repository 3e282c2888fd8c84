"""The HTML report, and the tables that a notebook shows. The templates escape all text."""

import base64
import io
import os
import platform
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from superlearner_h._support import (
    collected_warnings,
    grouped_by_value,
    height_for,
    number,
    versions,
    write_atomically,
)
from tmle._results import Findings, RandomizationTest, SubgroupEffects

from .diagram import plot_design
from .plots import MOST_COVARIATES, plot_balance, plot_curves, plot_effects, plot_outcomes, plot_overlap
from .prose import (
    assumptions,
    describe_adjustment,
    describe_e_value,
    describe_inference,
    findings,
    joint_verdict,
    methods,
    randomization_verdict,
    subgroup_verdict,
)
from .provenance import checksum, python_call
from .tables import arm_rows, candidate_tables, effect_rows, effect_tables, subgroup_rows


@cache
def _templates() -> Environment:
    return Environment(
        loader=PackageLoader("tmle._reporting"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )


def _render(template: str, **content: Any) -> str:
    return _templates().get_template(template).render(content)


def result_view(found: Findings) -> str:
    """Return a result's tables and notes, without plots."""
    return _render(
        "notebook.html",
        before=f"{found.method.name}. {found.estimand} {describe_adjustment(found)}",
        tables=[arm_rows(found), *effect_tables(found), *candidate_tables(found)],
        after=" ".join([describe_inference(found), joint_verdict(found), describe_e_value(found)]),
        notes=found.notes,
    )


def subgroups_view(effects: SubgroupEffects) -> str:
    """Return the subgroups' table and notes."""
    return _render(
        "notebook.html",
        before="",
        tables=[subgroup_rows(effects)],
        after=subgroup_verdict(effects),
        notes=effects.notes,
    )


def write_report(
    found: Findings,
    path: str | os.PathLike[str],
    *,
    command: str | None = None,
    subgroups: Sequence[SubgroupEffects] = (),
    comparison: pd.DataFrame | None = None,
    randomization: RandomizationTest | None = None,
) -> None:
    """Write the page. Without a `command`, it shows the Python call that repeats the analysis."""
    diagnostics, attrs = found.diagnostics, found.study.source.attrs
    confidence = found.estimates.settings.confidence
    covariates = min(len(diagnostics.balance), MOST_COVARIATES)
    influential = [
        [str(unit), number(row.pull), f"{row.variance_share:.0%}"]
        for unit, row in diagnostics.influential.iterrows()
    ]
    estimators = found.beside_unadjusted("difference") if comparison is None else comparison
    checksums = attrs.get("sha256", {}) | ({} if command else {"the columns used": checksum(found)})
    warnings = dict.fromkeys(
        [*attrs.get("warnings", []), *found.warnings, *getattr(randomization, "warnings", [])]
    )
    notes = [*attrs.get("notes", []), *found.notes]
    notes += [note for each in (*subgroups, comparison, randomization) for note in getattr(each, "notes", [])]
    page = _render(
        "report.html",
        heading=f"{found.method.name}. {found.estimand}",
        study=found.study.roles,
        findings=findings(found),
        verdicts=" ".join(filter(None, [joint_verdict(found), describe_e_value(found)])),
        assumptions=assumptions(found),
        methods=methods(found, randomization),
        inference=describe_inference(found),
        adjustment=describe_adjustment(found),
        effects=effect_tables(found),
        estimators=effect_rows(estimators, confidence, "difference"),
        subgroups=[(subgroup_rows(each), subgroup_verdict(each)) for each in subgroups],
        arms=arm_rows(found),
        candidates=candidate_tables(found),
        influential=[
            [found.study.unit_name, "pull on the difference", "share of variance"],
            *influential,
        ],
        diagnostics=diagnostics,
        score=found.measures.common_score,
        effective=found.arms.tally([f"{count:.1f}" for count in diagnostics.effective_clusters]),
        randomization=randomization and randomization_verdict(randomization),
        warnings=list(warnings),
        notes=[note for note in dict.fromkeys(notes) if note not in warnings],
        columns=grouped_by_value(attrs.get("columns", {})),
        command=command or python_call(found),
        checksums=checksums,
        seed=found.method.seed,
        versions={"Python": platform.python_version(), **versions()},
        plots={
            "effects": _image(found, plot_effects, height_for(2 * len(found.arms.comparisons))),
            "outcomes": _image(found, plot_outcomes, 1.6 + len(found.arms) / 2),
            "design": None if found.study.layout is None else _image(found, plot_design, 4),
            "curves": _image(found, plot_curves, 3.4) if found.study.curves else None,
            "overlap": _image(found, plot_overlap, 1.8 + len(found.arms) / 2)
            if not found.measures.common_score
            else None,
            "balance": _image(found, plot_balance, height_for(covariates)) if covariates else None,
        },
    )
    write_atomically(path, page.encode(errors="replace"))


def _image(found: Findings, draw: Callable[..., Any], height: float) -> str:
    """Draw without pyplot, so that no window opens. In an image, no label can act as markup."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, height), layout="constrained")
    draw(found, figure.subplots())
    stream = io.BytesIO()
    settings: Any = {
        "svg.hashsalt": "report",
        "svg.fonttype": "none",
        "font.sans-serif": ["DejaVu Sans", "Arial", "Helvetica"],
    }
    with rc_context(settings), collected_warnings():  # about glyphs, though the browser supplies the fonts
        figure.savefig(
            stream, format="svg", dpi=200, metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"])
        )
    return f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"
