"""`Findings`: all that an estimation found, as labelled tables and words. Reporting takes nothing else."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from superlearner_h._support import InputError, label
from tmle._design import (
    ASK_FOR_ORDER,
    Arms,
    Design,
    Labels,
    Words,
    describe_design,
    id_labels,
    observed_outcomes,
    read_indicator,
)
from tmle._inference import COLUMNS, Contrast, Estimate, Inference
from tmle._notes import Note, Topic, texts_of

from .by_arm import arm_table, cell_means, sizes_of
from .curves import Curve, risk_curves
from .diagnostics import Diagnostics, Measures
from .method_facts import MethodFacts, changed_arguments
from .sensitivity import as_risk_ratios, e_values, is_continuous
from .timing import Timing


@dataclass(frozen=True, eq=False)
class Findings:
    """The numbers are arrays, which the properties label anew each time.

    `unadjusted` is the plain comparison that plots show beside an adjusted estimate. An ordinal outcome has
    `shares`, levels × arms. `timing` is what `WithinCluster` finds besides. If a plan
    keeps only some rows for this outcome, `everyone` is the design of them all.
    """

    design: Design
    method: MethodFacts
    inference: Inference
    unadjusted: Inference | None
    measures: Measures
    notes: list[Note]
    shares: Array | None = None
    timing: Timing | None = None
    everyone: Design | None = None

    @property
    def tabled(self) -> Inference:
        """What a result's table shows: the effects by time, if they were asked for."""
        timing = self.timing
        return timing.by_time if timing and timing.by_time and timing.effect == "by_time" else self.inference

    @property
    def is_time_average(self) -> bool:
        """Whether `inference` is of the average over the times since a switch."""
        return self.timing is not None and self.timing.effect != "constant"

    @property
    def by_time(self) -> pd.DataFrame | None:
        """The differences by the periods since the switch, after any before it, and their average."""
        if self.timing is None or self.timing.by_time is None:
            return None
        rows = pd.concat([self.timing.before, self.rows("difference", self.timing.by_time)])
        return rows.rename_axis("time")

    @property
    def arms(self) -> Arms:
        """The arms, and what is compared."""
        return self.design.arms

    @property
    def estimand(self) -> str:
        """The effect that was estimated, in words."""
        return self.method.estimand_of(self.design)

    def labelled(self, given: Mapping[Any, str] | None) -> "Findings":
        """Return the same numbers in a reader's words: those `given`, or else the data file's."""
        labels = Labels.read(self.design.rows.frame, given)
        design = replace(self.design, labels=labels)
        keys = {
            old.key: new.key for old, new in zip(self.arms.comparisons, design.arms.comparisons, strict=True)
        }
        measures = replace(self.measures, features=list(map(labels.column, self.measures.features)))
        own, plain = (each and _with_keys(each, keys) for each in (self.inference, self.unadjusted))
        assert own is not None
        return replace(self, design=design, inference=own, unadjusted=plain, measures=measures)

    def level(self, column: Hashable, value: Any) -> str:
        """Name a column's level."""
        return (self.design.labels or Labels()).level(column, value)

    def reword(self, text: str) -> str:
        """Name the columns that a note mentions."""
        return (self.design.labels or Labels()).reword(text)

    def baseline_table(self, columns: Sequence[Hashable] | None) -> pd.DataFrame:
        """As in `Study`."""
        return replace(self.everyone or self.design, labels=self.design.labels).baseline_table(columns)

    def flow(self, uptake: Hashable | None) -> pd.DataFrame:
        """As in `Study`, with a stage for those who took the treatment up, if a column says so."""
        design = self.design
        table = design.flow(
            None if uptake is None else read_indicator(design, uptake, "the uptake", shares=True)
        )
        if self.everyone is not None:
            others = self.everyone.flow().to_numpy()[0] - table.to_numpy()[0]
            table.loc[["allocated", "excluded"]] += others
        return table

    @property
    def enrolled(self) -> tuple[int, int]:
        """The numbers of clusters and of people at the top of the flow."""
        return (self.everyone or self.design).enrolled

    @property
    def excluded(self) -> int:
        """The observations that were left out, by the design or by the outcome's own conditions."""
        own, left_out = self.design.observations
        return left_out + (self.everyone or self.design).observations[0] - own

    @property
    def has_other_arms(self) -> bool:
        """Whether some of the study's arms are not compared."""
        return bool((self.design.rows.layout.arm >= len(self.arms)).any())

    @property
    def event(self) -> str:
        """The column and the level that count as the event, unless that is an evident 1 or yes."""
        roles, outcome = self.design.roles, self.design.rows.outcome
        return "" if (text := Labels().outcome(roles, outcome)) == label(roles.outcome_name) else text

    def naming(self, title: str) -> dict[str, str]:
        """Return the labels that call the outcome by this `title`, whichever level is its event."""
        name, outcome = label(self.design.roles.outcome_name), self.design.rows.outcome
        event = outcome.event or "1" * outcome.is_indicator
        return {name: title} | ({f"{name}={event}": title} if event else {})

    @property
    def has_persons(self) -> bool:
        """Whether people are counted by their ids, and not by the rows."""
        return self.design.roles.person is not None

    @cached_property
    def observed(self) -> pd.DataFrame:
        """Each arm's outcomes, as `observed_outcomes` sums them up. A `rate` is in the outcome's unit."""
        table = observed_outcomes(self.design.rows, self.design.analyzed)
        return (
            table.assign(rate=table.events / table.time * self.design.roles.outcome.per)
            if "time" in table
            else table
        )

    @cached_property
    def words(self) -> Words:
        """What to call the parts of the study."""
        return Words(self.design)

    @cached_property
    def _described(self) -> list[Note]:
        return [*describe_design(self.design, bool(self.method.fits)), *self.method.notes, *self.notes]

    def said(self, *topics: Topic) -> list[str]:
        """List what is said on each of these topics in turn."""
        by_topic = ([note for note in self._described if note.topic == topic] for topic in topics)
        return [text for each in by_topic for text in texts_of(each, "detail", "note")]

    def tabulate(self, inference: Inference, simultaneous: bool = False) -> pd.DataFrame:
        """Label its table."""
        values = inference.simultaneous if simultaneous else inference.table
        return pd.DataFrame(values, self.index(inference.contrasts), _labels(*COLUMNS).view(), copy=True)

    def rows(self, kind: str, inference: Inference | None = None, simultaneous: bool = False) -> pd.DataFrame:
        """Return one kind of row for each comparison that has it: of this estimate, or of another."""
        inference = inference or self.inference
        keys = {place: each.key for place, each in enumerate(inference.contrasts) if each.kind == kind}
        table = inference.simultaneous if simultaneous else inference.table
        return pd.DataFrame(table[list(keys)], list(keys.values()), COLUMNS)

    def beside_unadjusted(self, kind: str) -> pd.DataFrame:
        """Return those rows, with the same of the unadjusted estimate: above, or with several arms below."""
        both = {"Unadjusted": self.unadjusted, self.method.name: self.inference}
        both = both if len(self.arms) == 2 else dict(reversed(both.items()))
        return stacked({name: self.rows(kind, each) for name, each in both.items() if each}, "estimator")

    def curve(self, estimate: Estimate) -> pd.DataFrame:
        """Label an influence curve, and sort its units by their ids."""
        curve = pd.DataFrame(estimate.influence, estimate.units, self.index(estimate.names))
        return curve.iloc[np.argsort(pd.factorize(curve.index, sort=True)[0])]

    @property
    def diagnostics(self) -> Diagnostics:
        """The `measures`, labelled."""
        influence = self.curve(self.inference.of_kind("difference"))
        return self.measures.diagnostics(influence, self.arms, self.design.layout.randomized)

    @property
    def is_trial(self) -> bool:
        """Whether the exposure was assigned at random."""
        return self.design.layout.randomized

    @property
    def is_risk(self) -> bool:
        """Whether an arm's mean is the chance of an event."""
        return self.design.is_risk

    @property
    def e_value_of(self) -> str | None:
        """The kind of row that has an E-value. A trial has none, nor do ranks or parallel trends."""
        design = self.design
        if design.layout.randomized or self.shares is not None or self.timing:
            return None
        if design.scale.proportion or design.scale.family.is_rate:
            return "ratio"
        return "difference" if is_continuous(design) else None

    @property
    def e_value(self) -> pd.DataFrame | None:
        """By comparison, that of the estimate and of its nearer limit."""
        if (kind := self.e_value_of) is None:
            return None
        rows = self.rows(kind).dropna(subset="estimate")
        rows = rows[rows.index.isin([each.key for each in self.arms.comparisons if not each.subject])]
        values = rows[["estimate", "ci_lower", "ci_upper"]].to_numpy().T
        found = e_values(*(values if kind == "ratio" else as_risk_ratios(self.design, values)))
        return None if rows.empty else pd.DataFrame(found, rows.index, ["estimate", "limit"])

    @property
    def distribution(self) -> pd.DataFrame | None:
        """For an ordinal outcome, each level's share of each arm."""
        if self.shares is None:
            return None
        levels = pd.Index(self.design.rows.outcome.levels, name=(name := self.design.roles.outcome_name))
        if self.design.labels:
            levels = pd.Index([self.level(name, each) for each in levels], name=self.words.outcome)
        return pd.DataFrame(self.shares, levels, self.arms.levels.copy(), copy=True)

    def has_all(self, kind: str) -> bool:
        """Tell whether the table has this kind of row, and every one of them is defined."""
        return self.inference.defines(kind) >= max(len(self.rows(kind)), 1)

    def sizes(self, kind: str) -> pd.DataFrame:
        """Count the clusters, the rows with an outcome and any events behind each of the `rows` of a kind."""
        contrasts = [each for each in self.inference.contrasts if each.kind == kind]
        sizes = [sizes_of(self.design, each.sides.sum(axis=0) > 0) for each in contrasts]
        return pd.DataFrame(sizes, [each.key for each in contrasts])

    @cached_property
    def cells(self) -> pd.DataFrame:
        """Each arm's part of each cluster-period: its `arm`, `size`, number `missing` and `outcome`."""
        return cell_means(self.design, self.measures.outcome)

    @property
    def arm_table(self) -> pd.DataFrame:
        """Each arm's level and counts, and then the outcome's `totals`."""
        return arm_table(self.design, self.cells)

    @property
    def totals(self) -> list[str]:
        """The names of what the outcome adds up, such as its events."""
        return list(self.design.totals)

    @cached_property
    def curves(self) -> list[Curve]:
        """For a time to an event, each arm's risk over time, without covariates."""
        return risk_curves(self.design, self.inference.settings.confidence)

    @cached_property
    def diagram(self) -> tuple[pd.DataFrame, pd.Index] | InputError:
        """The clusters' sequences (-1 at baseline) and the periods compared, or why they cannot be drawn."""
        layout, compared = self.design.rows.layout, self.design.layout.periods
        if compared is None or layout.individual:
            return InputError(
                "Only a study with period=, and an exposure of whole clusters, has this diagram."
            )
        if not layout.ordered:
            return InputError(
                f"The diagram needs the order of the periods, which their names do not show. {ASK_FOR_ORDER}"
            )
        arms = layout.sequences()
        return arms.where(arms < layout.n_arms).set_axis(id_labels(arms.index)), compared.names

    @property
    def source(self) -> pd.DataFrame:
        """The columns that were used. Its `attrs` say how a file was read."""
        return self.design.rows.frame[list(dict.fromkeys(name for _, name in self.design.roles.columns))]

    @property
    def study_call(self) -> tuple[str, dict[str, Any]]:
        """The class and the arguments that make the study."""
        roles = self.design.roles
        return "Study", changed_arguments(roles, {each.name: each.default for each in fields(roles)})

    def index(self, contrasts: Sequence[Contrast]) -> pd.Index:
        """Label rows by their kind, and with several arms or times by their comparison too."""
        kinds = _labels(*(each.kind for each in contrasts)).view()
        if len(self.arms) == 2 and len({each.key for each in contrasts}) == 1:
            return kinds
        # Levels in order of appearance keep the codes sorted, so that pandas looks rows up without a warning.
        keys = pd.Index([each.key for each in contrasts], dtype=object)
        codes, levels = zip(pd.factorize(keys), pd.factorize(kinds), strict=True)
        first = "time" if self.timing else "arm" if self.arms.levels.nlevels == 1 else "effect"
        return pd.MultiIndex(levels, codes, names=[first, None])


def _with_keys(inference: Inference, keys: dict[Hashable, Hashable]) -> Inference:
    new = {each: replace(each, key=keys[each.key]) for each in inference.contrasts}
    effects = replace(inference.effects, names=[new[each] for each in inference.effects.names])
    return replace(inference, contrasts=list(new.values()), effects=effects)


def stacked(tables: dict[Any, pd.DataFrame], name: Hashable) -> pd.DataFrame:
    """Join tables of one row per comparison. Where there are several, they make the first index level."""
    table = pd.concat(tables, names=[name, "comparison"])
    if (comparisons := table.index.unique(1)).size == 1:
        return table.droplevel(1)
    return pd.concat({key: table.xs(key, level=1) for key in comparisons}, names=["comparison"])


@cache
def _labels(*names: str) -> pd.Index:
    """Building an index of text takes longer than the rest of a small table."""
    return pd.Index(names)
