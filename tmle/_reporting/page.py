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
    InputError,
    collected_warnings,
    from_to,
    grouped_by_value,
    height_for,
    versions,
    write_atomically,
)
from tmle._notes import texts_of
from tmle._results import Effects, Findings, RandomizationTest, SubgroupEffects, facts_of

from . import plots, prose, provenance, tables
from .diagram import plot_by_time, plot_design
from .forest import plot_several, plot_subgroups

_HEADINGS = {
    "outcomes": "All the outcomes",
    "compliers": "The effect among compliers",
    "spillover": "Spillover",
    "sensitivity": "Sensitivity to missing outcomes",
}


@cache
def _templates() -> Environment:
    return Environment(
        loader=PackageLoader("tmle._reporting"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )


def _render(template: str, **content: Any) -> str:
    return _templates().get_template(template).render(content, prose=prose, tables=tables, from_to=from_to)


def result_view(found: Findings) -> str:
    """Return a result's tables and notes, without plots."""
    before = [f"{found.method.name}.", found.method.estimand, *found.said("adjustment")]
    shown = [tables.arm_rows(found), *tables.effect_tables(found), *tables.candidate_tables(found)]
    after, notes = (
        [prose.describe_inference(found), *prose.verdicts(found)],
        texts_of(found.notes, "warning", "note"),
    )
    return _render("notebook.html", before=before, shown=shown, after=after, notes=notes)


def subgroups_view(effects: SubgroupEffects) -> str:
    """Return the subgroups' table and notes."""
    shown, after = [tables.subgroup_rows(effects)], [prose.subgroup_verdict(effects)]
    return _render("notebook.html", before=[], shown=shown, after=after, notes=effects.notes)


def effects_view(effects: Effects) -> str:
    """Return the table and the notes of stacked effects."""
    before = [facts_of(effects).title]
    shown = [tables.several_rows(effects)]
    after = prose.several_verdicts(effects)
    return _render("notebook.html", before=before, shown=shown, after=after, notes=effects.notes)


def write_report(
    found: Findings,
    path: str | os.PathLike[str],
    *,
    command: str | None = None,
    subgroups: Sequence[SubgroupEffects] = (),
    comparison: pd.DataFrame | None = None,
    randomization: RandomizationTest | None = None,
    further: Sequence[Effects] = (),
    other_notes: Sequence[str] = (),
) -> None:
    """Write the page. Without a `command`, it shows the Python call that repeats the analysis."""
    attrs, arms, covariates = found.source.attrs, len(found.arms), len(found.measures.features)
    warnings = [
        *attrs.get("warnings", []),
        *texts_of(found.notes, "warning"),
        *(text for each in (randomization, *further) for text in getattr(each, "warnings", [])),
    ]
    notes = [*attrs.get("notes", []), *texts_of(found.notes, "note"), *other_notes]
    notes += [note for each in (*subgroups, comparison, randomization) for note in getattr(each, "notes", [])]
    figures = {
        "effects": (True, plots.plot_effects, height_for(2 * len(found.arms.comparisons))),
        "outcomes": (True, plots.plot_outcomes, 1.6 + arms / 2),
        "design": (not isinstance(found.diagram, InputError), plot_design, 4),
        "by_time": (found.by_time is not None, plot_by_time, 3.4),
        "curves": (found.curves, plots.plot_curves, 3.6 + 0.18 * arms),
        "distribution": (found.shares is not None, plots.plot_distribution, 2 + arms / 2),
        "overlap": (not (found.measures.common_score or found.timing), plots.plot_overlap, 1.8 + arms / 2),
        "balance": (covariates, plots.plot_balance, height_for(min(covariates, plots.MOST_COVARIATES))),
    }
    imports, call = ("", command) if command else provenance.python_call(found)
    page = _render(
        "report.html",
        found=found,
        comparison=found.beside_unadjusted("difference") if comparison is None else comparison,
        subgroups=[
            (each, _image(each, plot_subgroups, height_for(len(each.table) + 1))) for each in subgroups
        ],
        further=[_section(each, [*warnings, *notes]) for each in further],
        randomization=randomization,
        warnings=list(dict.fromkeys(warnings)),
        notes=[note for note in dict.fromkeys(notes) if note not in warnings],
        columns=grouped_by_value(attrs.get("columns", {})),
        imports=imports,
        command=call,
        checksums=attrs.get("sha256", {})
        | ({} if command else {"the columns used": provenance.checksum(found)}),
        versions={"Python": platform.python_version(), **versions()},
        plots={
            name: wanted and _image(found, draw, height) for name, (wanted, draw, height) in figures.items()
        },
    )
    write_atomically(path, page.encode(errors="replace"))


def _section(effects: Effects, known: list[str]) -> dict[str, Any]:
    facts = facts_of(effects)
    return {
        "heading": _HEADINGS[facts.topic],
        "title": facts.title,
        "rows": tables.several_rows(effects),
        "verdicts": prose.several_verdicts(effects),
        "plot": _image(effects, plot_several, height_for(len(facts.index) + 1)),
        "notes": [note for note in effects.notes if note not in known],
    }


def _image(found: Any, draw: Callable[..., Any], height: float) -> str:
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
