"""The report of one outcome or of several: its page, with its figures and tables as files of their own."""

import base64
import os
import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from superlearner_h._support import (
    InputError,
    grouped_by_value,
    height_for,
    joined,
    versions,
    write_atomically,
)
from tmle._notes import texts_of
from tmle._results import (
    Analysis,
    Effects,
    Findings,
    effects_of,
    facts_of,
    labelled_subgroups,
    stacked,
    subgroup_sizes,
    subgroup_warnings,
)

from . import consort, figures, participants, plots, prose, tables
from .diagram import plot_by_time, plot_design
from .forest import plot_several, plot_subgroups
from .methods import checksum, methods, python_call
from .views import render

_HEADINGS = {
    "complier": "The effect among compliers",
    "spillover": "Spillover",
    "missing_sensitivity": "Sensitivity to missing outcomes",
}


@dataclass(frozen=True)
class Family:
    """Outcomes that are adjusted together: their places among the analyses, and their names in `effects`."""

    members: Sequence[int]
    names: Sequence[str]
    effects: Effects


@dataclass(frozen=True)
class Origin:
    """How a report came about: by a `command`, by a plan with this `text`, or else from Python."""

    command: str | None = None
    title: str | None = None
    text: str | None = None
    checksums: dict[str, str] = field(default_factory=dict)
    blind: bool = False


class Report:
    """The `page`, and the `figures` and `tables` by the stems of their files. `labels` go by analysis."""

    def __init__(
        self,
        analyses: Sequence[Analysis],
        labels: Sequence[Mapping[Any, str] | None],
        families: Sequence[Family],
        origin: Origin,
    ) -> None:
        self.figures: dict[str, bytes] = {}
        self._parts: dict[str, list[pd.DataFrame]] = {}
        self._origin, self._several, given = origin, len(analyses) > 1, analyses
        analyses = [
            replace(each, found=each.found.labelled(own)) for each, own in zip(given, labels, strict=True)
        ]
        analyses = [replace(each, title=each.title or each.found.words.outcome) for each in analyses]
        adjusted = {place: rows for family in families for place, rows in _adjusted(family, given).items()}
        outcomes = [
            (each.found, consort.outcome_records(each, adjusted.get(place)))
            for place, each in enumerate(analyses)
        ]
        self._parts["outcomes"] = [pd.DataFrame([record for _, records in outcomes for record in records])]
        main = [each for each in analyses if each.primary] or analyses[:1]
        self._parts["baseline"] = [
            (baseline := main[0].found.baseline_table(main[0].described)).reset_index()
        ]
        sections = [
            self._section(place + 1, *each)
            for place, each in enumerate(zip(analyses, given, labels, strict=True))
        ]
        flows = [
            self._flow(place + 1, each, any(each is one for one in main))
            for place, each in enumerate(analyses)
        ]
        panels, words = figures.forest_panels(outcomes), analyses[0].found.words
        height = 0.3 + sum(0.65 + 0.27 * len(each) for each in panels.values())
        exposures = joined(list(dict.fromkeys(each.found.words.exposure for each in analyses)))
        subject = f"{len(analyses)} outcomes" if self._several else words.outcome
        (warnings, notes), self.outcomes = _notes(analyses), consort.outcome_rows(outcomes)
        self.page = render(
            "report.html",
            title=origin.title or f"Effect of {exposures} on {subject}",
            blinded=figures.BLINDED * origin.blind,
            main=main if any(each.primary for each in analyses) else analyses,
            sections=sections,
            flows=list(filter(None, flows)),
            baseline=participants.baseline_rows(baseline, main[0].found.words.arms),
            outcomes=self.outcomes,
            legend=consort.outcome_legend(outcomes),
            forest=self._image("forest", partial(figures.draw_forest, panels), height),
            families=[_family_table(each, analyses, given) for each in families],
            methods=methods(analyses, [_family_method(each, analyses) for each in families]),
            assumptions=list(
                dict.fromkeys(text for each in analyses for text in each.found.said("assumption"))
            ),
            warnings=warnings,
            notes=notes,
            **_provenance(origin, analyses, given),
        ).encode(errors="replace")
        self.tables = {name: pd.concat(parts, ignore_index=True) for name, parts in self._parts.items()}

    def _image(self, stem: str, draw: Callable[..., Any], height: float) -> str:
        self.figures[stem] = figures.as_svg(draw, height, self._origin.blind)
        return f"data:image/svg+xml;base64,{base64.b64encode(self.figures[stem]).decode()}"

    def _plot(self, stem: str, number: int, draw: Callable[..., Any], shown: Any, height: float) -> str:
        return self._image(
            f"outcome-{number}-" * self._several + stem, lambda figure: draw(shown, figure.subplots()), height
        )

    def _keep(
        self, name: str, analysis: Analysis, table: pd.DataFrame, index: list[str], **columns: Any
    ) -> None:
        """Add an outcome's rows to a table. One more index level, at the front, is the comparison."""
        table = table.rename_axis(["comparison", *index][-table.index.nlevels :]).reset_index()
        front = {"outcome": analysis.title, **columns}
        self._parts.setdefault(name, []).append(table.assign(**front)[[*front, *table.columns]])

    def _flow(self, number: int, analysis: Analysis, is_shown: bool) -> dict[str, Any] | None:
        found, table = analysis.found, analysis.found.flow(analysis.uptake)
        by_arm = pd.concat({arm: table[arm] for arm in table.columns.unique(0)})
        self._keep("flow", analysis, by_arm, ["arm", "stage"])
        if not is_shown:
            return None
        stem = f"outcome-{number}-" * self._several + "flow"
        image = self._image(stem, partial(figures.draw_flow, found, table), figures.flow_height(table))
        by_row = participants.has_people(table) and not found.has_persons and "trials" not in found.totals
        return {
            "title": analysis.title,
            "counted": table.columns[0][1] + " (and people)" * participants.has_people(table),
            "counting": "Each row of the data counts as one person." * by_row,
            "rows": participants.flow_rows(table, found.words.arms, found.is_trial),
            "image": image,
        }

    def _section(
        self, number: int, analysis: Analysis, given: Analysis, labels: Mapping[Any, str] | None
    ) -> dict[str, Any]:
        found = analysis.found
        arms, covariates = len(found.arms), len(found.measures.features)
        wanted = {
            "effects": (found.unadjusted, plots.plot_effects, height_for(2 * len(found.arms.comparisons))),
            "outcomes": (True, plots.plot_outcomes, 1.6 + arms / 2),
            "design": (not isinstance(found.diagram, InputError), plot_design, 4),
            "by_time": (found.by_time is not None, plot_by_time, 3.4),
            "curves": (found.curves, plots.plot_curves, 3.6 + 0.18 * arms),
            "distribution": (found.shares is not None, plots.plot_distribution, 2 + arms / 2),
            "overlap": (
                not (found.measures.common_score or found.timing),
                plots.plot_overlap,
                1.8 + arms / 2,
            ),
            "balance": (covariates, plots.plot_balance, height_for(min(covariates, plots.MOST_COVARIATES))),
        }
        self._keep("effects", analysis, found.tabulate(found.inference), ["contrast"])
        if found.by_time is not None:
            self._keep("by_time", analysis, found.by_time, ["time"])
        subgroups = []
        for place, each in enumerate(labelled_subgroups(each, labels) for each in analysis.subgroups):
            table = each.table.join(subgroup_sizes(each)).assign(interaction_p_value=each.p_value)
            self._keep("subgroups", analysis, table, ["subgroup"], by=each.by)
            height = height_for(len(each.table) + 1)
            subgroups.append(
                (each, self._plot(f"subgroups-{place + 1}", number, plot_subgroups, each, height))
            )
        sensitivity = {}
        for name, other in analysis.sensitivity.items():
            own = other.labelled(labels)
            if own.words.effect.name != found.words.effect.name:
                name = f"{name} ({own.words.effect.name})"
            elif own.event != found.event:
                name = f"{name} (another event)"
            sensitivity[name] = own.rows("difference")
        if sensitivity:
            sensitivity = {"Main analysis": found.rows("difference")} | sensitivity
            self._keep("sensitivity", analysis, stacked(sensitivity, "analysis"), ["analysis"])
        if (comparison := analysis.comparison) is not None:
            self._keep("comparison", analysis, comparison, ["estimator"])
        elif found.unadjusted:
            comparison = found.beside_unadjusted("difference")
        return {
            "analysis": analysis,
            "found": found,
            "comparison": comparison,
            "plots": {
                name: shown and self._plot(name, number, draw, found, height)
                for name, (shown, draw, height) in wanted.items()
            },
            "subgroups": subgroups,
            "sensitivity": stacked(sensitivity, "analysis") if sensitivity else None,
            "further": [self._further(number, key, analysis, given.found) for key in analysis.further],
        }

    def _further(self, number: int, key: str, analysis: Analysis, unlabelled: Findings) -> dict[str, Any]:
        effects, found = analysis.further[key], analysis.found
        facts = facts_of(effects)
        title = facts.title.replace(unlabelled.arms.words, found.arms.words)
        effects = effects_of(replace(facts, axis=f"Difference in {found.words.outcome}"))
        self._keep(key, analysis, effects.table, ["shift" if key == "missing_sensitivity" else "effect"])
        known = texts_of(found.notes, "warning", "note")
        return {
            "heading": _HEADINGS[key],
            "title": title.replace(
                f" on {unlabelled.words.effect.name}", f" on {found.words.effect.name}", 1
            ),
            "rows": tables.several_rows(effects),
            "verdicts": prose.several_verdicts(effects),
            "plot": self._plot(key, number, plot_several, effects, height_for(len(facts.index) + 1)),
            "notes": [found.reword(note) for note in effects.notes if note not in known],
        }


def _provenance(origin: Origin, analyses: Sequence[Analysis], given: Sequence[Analysis]) -> dict[str, Any]:
    """Gather what is needed to repeat the analyses. The `given` ones are without their labels."""
    first, columns, glossary = given[0].found, dict[str, str](), dict[Any, str]()
    for found in (each.found for each in analyses):
        columns |= found.source.attrs.get("columns", {})
        glossary |= {name: found.words.name(name) for name in found.source}
    imports, call = ("", origin.command) if origin.command else python_call(first)
    checksums = origin.checksums | first.source.attrs.get("sha256", {})
    return {
        "columns": grouped_by_value(columns),
        "glossary": {name: title for name, title in glossary.items() if title != str(name)},
        "imports": imports,
        "command": call,
        "plan": origin.text,
        "seed": first.method.seed,
        "checksums": checksums | ({} if origin.command else {"the columns used": checksum(first)}),
        "versions": {"Python": platform.python_version(), **versions()},
    }


def _adjusted(family: Family, analyses: Sequence[Analysis]) -> dict[int, pd.DataFrame]:
    """Split the family's simultaneous rows by outcome, in the order of each one's comparisons."""
    table = family.effects.simultaneous()
    names = dict(zip(family.members, family.names, strict=True))
    if table.index.nlevels == 1:
        return {place: table.loc[[name]] for place, name in names.items()}
    return {
        place: table.loc[[(each.key, name) for each in analyses[place].found.arms.comparisons]]
        for place, name in names.items()
    }


def _family_table(family: Family, analyses: Sequence[Analysis], given: Sequence[Analysis]) -> dict[str, Any]:
    """Write the family's simultaneous intervals and its joint test, under the reader's labels."""
    facts = facts_of(family.effects)
    titles = {name: analyses[place].title for place, name in zip(family.members, family.names, strict=True)}
    pairs = (
        zip(given[place].found.arms.comparisons, analyses[place].found.arms.comparisons, strict=True)
        for place in family.members
    )
    keys = {old.key: new.key for pair in pairs for old, new in pair}
    index = facts.index.map(
        titles.get if facts.index.nlevels == 1 else lambda row: (keys[row[0]], titles[row[1]])
    )
    effects = effects_of(replace(facts, index=index))
    return {"rows": tables.several_rows(effects), "verdicts": prose.several_verdicts(effects)}


def _family_method(family: Family, analyses: Sequence[Analysis]) -> str:
    return (
        f"We adjusted the differences in {joined([str(analyses[place].title) for place in family.members])} "
        "for multiplicity by the max-t method, which allows for their correlation."
    )


def _notes(analyses: Sequence[Analysis]) -> tuple[list[str], list[str]]:
    """List the warnings, and the other notes. One that only some outcomes have names them."""
    found: tuple[dict[str, list[str]], ...] = {}, {}
    for analysis in analyses:
        attrs, own = analysis.found.source.attrs, analysis.found.notes
        others = [*analysis.subgroups, analysis.comparison, analysis.randomization]
        warnings = [*attrs.get("warnings", []), *texts_of(own, "warning")]
        warnings += [
            text
            for each in (analysis.randomization, *analysis.further.values())
            for text in getattr(each, "warnings", [])
        ]
        warnings += [
            f"{name}: {text}"
            for name, each in analysis.sensitivity.items()
            for text in texts_of(each.notes, "warning")
            if text not in warnings
        ]
        main = texts_of(own, "warning")
        warnings += [
            text for each in analysis.subgroups for text in subgroup_warnings(each.by, each.results, main)
        ]
        notes = [
            *attrs.get("notes", []),
            *texts_of([each for each in own if each.topic != "assumption"], "note"),
        ]
        notes += [note for each in others for note in getattr(each, "notes", [])]
        for texts, outcomes in zip(
            (warnings, [note for note in notes if note not in warnings]), found, strict=True
        ):
            for text in dict.fromkeys(map(analysis.found.reword, texts)):
                outcomes.setdefault(text, []).append(str(analysis.title))
    warnings, notes = (
        [f"{', '.join(names)}: " * (len(names) < len(analyses)) + text for text, names in each.items()]
        for each in found
    )
    return warnings, notes


def write_report(
    analyses: Sequence[Analysis],
    path: str | os.PathLike[str],
    *,
    labels: Mapping[Any, str] | None = None,
    figures: str | os.PathLike[str] | None = None,
    families: Sequence[Family] = (),
    command: str | None = None,
) -> None:
    """Write the page, and into the folder `figures` each figure."""
    report = Report(analyses, [labels] * len(analyses), families, Origin(command))
    if figures is not None:
        try:
            Path(figures).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot make the folder {os.fspath(figures)}: {error.strerror}. Choose another."
            ) from error
        for stem, content in report.figures.items():
            write_atomically(Path(figures, f"{stem}.svg"), content)
    write_atomically(path, report.page)
