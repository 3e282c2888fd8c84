"""A report's figures as SVG, and the two that take a whole figure: the flow, and all the outcomes."""

import io
import textwrap
from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from superlearner_h._support import (
    BLUE,
    GRAY,
    ORANGE,
    collected_warnings,
    counted,
    intervals,
    label_rows,
    prepare,
    shortened,
)
from tmle._results import Findings

from .consort import Outcomes, effect_text
from .participants import has_people

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLINDED = "BLINDED: the arms are a sham allocation"
_SETTINGS: Any = {
    "svg.hashsalt": "report",
    "svg.fonttype": "none",
    "font.sans-serif": ["DejaVu Sans", "Arial", "Helvetica"],
}


def as_svg(draw: Callable[["Figure"], Any], height: float, blind: bool) -> bytes:
    """Draw without pyplot, so that no window opens. In an image, no label can act as markup."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure, stream = Figure(figsize=(6, height + 0.25 * blind), layout="constrained"), io.BytesIO()
    if blind:
        figure.suptitle(BLINDED, color=ORANGE, fontsize=9)
    draw(figure)
    with rc_context(_SETTINGS), collected_warnings():  # about glyphs, though the browser supplies the fonts
        figure.savefig(
            stream, format="svg", dpi=200, metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"])
        )
    return stream.getvalue()


def flow_height(table: pd.DataFrame) -> float:
    """Return the inches that the diagram needs."""
    arms = len(table.columns) // 2
    return 3.6 + 0.3 * (len(table) > 4) if arms <= 3 else 0.2 + 0.8 * arms


def draw_flow(found: Findings, table: pd.DataFrame, figure: "Figure") -> None:
    """Draw CONSORT's diagram: from the top down or, with more than three arms, from left to right."""
    ax, arms = figure.subplots(), list(table.columns.unique(0))
    noun, is_down = table.columns[0][1][:-1], len(arms) <= 3

    def box(stage: int, place: float, lines: list[str]) -> Any:
        along, across = (
            ((0.07, 0.31, 0.6, 0.89) if is_down else (0.07, 0.33, 0.61, 0.88))[stage],
            (place + 0.5) / len(arms),
        )
        where = (across, 1 - along) if is_down else (along, 1 - across)
        frame = {"boxstyle": "square,pad=0.5", "facecolor": "white", "edgecolor": GRAY, "linewidth": 0.8}
        size = 8.5 if len(arms) == 2 else 7
        return ax.text(
            *where,
            "\n".join(lines),
            ha="center",
            va="center",
            fontsize=size,
            bbox=frame,
            parse_math=False,
            in_layout=False,
        )

    def arrow(start: Any, end: Any) -> None:
        """The first arrows leave their box sideways, and then turn."""
        style = {"arrowstyle": "-|>", "color": GRAY, "shrinkA": 0, "shrinkB": 0}
        style |= {"patchA": start.get_bbox_patch(), "patchB": end.get_bbox_patch()}
        if not np.isclose(start.get_position(), end.get_position()).any():
            style["connectionstyle"] = "angle,angleA=0,angleB=90" if is_down else "angle,angleA=90,angleB=0"
        ax.annotate("", end.get_position(), start.get_position(), arrowprops=style, zorder=4, in_layout=False)

    def counts(clusters: int, people: int, noun: str = noun) -> str:
        persons = f", {people:,} {'person' if people == 1 else 'people'}"
        return counted(clusters, noun) + persons * has_people(table)

    total = counts(*found.enrolled, "cluster").split(", ")
    heading = ("Randomized" if found.is_trial else "Enrolled") + "\nin these arms" * found.has_other_arms
    total = total[-1:] if found.words.assignment == "individual" else total
    top = box(
        0,
        (len(arms) - 1) / 2,
        [heading.replace("\n", " " if is_down else "\n"), *([", ".join(total)] if is_down else total)],
    )
    for place, arm in enumerate(arms):
        said = {stage: counts(*row) for stage, row in zip(table.index, table[arm].to_numpy(), strict=True)}
        given = [*textwrap.wrap(shortened(found.words.arms[arm], 56), 28), said.pop("allocated")]
        given += ["Took it up:", said.pop("took up the treatment")] if "took up the treatment" in said else []
        lost = ["Lost to follow-up:", said["lost to follow-up"]]
        lost += ["Excluded:", said["excluded"]] * bool(table.loc["excluded"].any())
        analyzed = ["Analyzed:", said["analyzed"]]
        analyzed += [f"({table[arm].iloc[-1, 1]:,} censored)"] * ("of those, censored" in said)
        boxes = [top, *(box(stage, place, lines) for stage, lines in enumerate((given, lost, analyzed), 1))]
        for start, end in pairwise(boxes):
            arrow(start, end)
    ax.set_axis_off()


def forest_panels(outcomes: Outcomes) -> dict[str, pd.DataFrame]:
    """Group the outcomes by their axis: ratios of risks and rates share one, and differences do not."""
    panels: dict[str, list[Any]] = {}
    for found, records in outcomes:
        is_ratio = (found.is_risk or "rate" in found.observed) and found.has_all("ratio")
        kind = "ratio" if is_ratio else "difference"
        axis = "Ratio" if is_ratio else f"Difference in {shortened(records[0]['outcome'], 40)}"
        axis += ", in percentage points" * (not is_ratio and found.words.effect.factor == 100)
        for record in records:
            parts = [record["outcome"]] * (len(outcomes) > 1 or len(records) == 1)
            name = ": ".join(parts + [record["comparison"]] * (len(records) > 1))
            limits = [record[kind + each] for each in ("", "_lower", "_upper")]
            limits = limits if is_ratio else [found.words.effect.factor * each for each in limits]
            panels.setdefault(axis, []).append([name, *limits, is_ratio, effect_text(found, record, kind)])
    return {
        axis: pd.DataFrame(rows, columns=["name", "estimate", "lower", "upper", "is_ratio", "text"])
        for axis, rows in panels.items()
    }


def draw_forest(panels: dict[str, pd.DataFrame], figure: "Figure") -> None:
    """Draw a forest plot of each panel."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    axes = figure.subplots(
        len(panels), squeeze=False, height_ratios=[len(each) + 0.5 for each in panels.values()]
    )
    for ax, (axis, rows) in zip(axes[:, 0], panels.items(), strict=True):
        intervals(prepare(ax), rows.estimate, rows.lower, rows.upper, BLUE)
        ax.axvline(int(rows.is_ratio.all()), color="black", linewidth=0.8)
        if rows.is_ratio.all():
            span = max(rows.upper.max(), 1) / min(rows.lower.min(), 1)
            ax.set_xscale("log")
            ax.xaxis.set_major_locator(
                LogLocator(subs=(1, 2, 5)) if span > 5 else MaxNLocator(6, steps=[1, 2, 5])
            )
            ax.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
            ax.xaxis.set_minor_formatter(NullFormatter())
        label_rows(ax, rows.name)
        ax.set_xlabel(axis, parse_math=False)
        for line, text in enumerate(rows.text):
            ax.annotate(
                text, (1, line), (8, 0), ax.get_yaxis_transform(), "offset points",
                annotation_clip=False, va="center", fontsize=8.5, parse_math=False,
            )  # fmt: skip
