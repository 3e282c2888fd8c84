"""The design in a reader's words: the estimand, the assumptions, and the names that tables and plots use."""

import numpy as np

from superlearner_h._reading import id_name
from superlearner_h._support import counted, shortened
from tmle._notes import Note, details

from .columns import lies_within, written
from .design import Design

MODEL_II = Note(
    "Model II assumes that a person's own covariates and the cluster-level ones control all confounding: "
    "other members' covariates neither affect that person's outcome nor share an unmeasured cause with it. "
    "In an observational study it is badly biased when that fails. Model I does not assume it.",
    "assumption",
)


class Words:
    """The user's names of columns, and the nouns for a cluster-period (`cell`) and the two kinds of unit."""

    def __init__(self, design: Design) -> None:
        roles, layout, data = design.roles, design.layout, design.data
        self.exposure, self.outcome, self.period = roles.exposure_name, roles.outcome_name, roles.period
        self.effect, self.cell, self.units = design.wording, layout.cell_noun, str(id_name(design.units))
        self.assignment = "individual" if layout.individual else self.cell
        self.unit = "block" if layout.blocks else "cluster"
        self.cell_mean = (
            f"{'In each cluster,' if design.totals else 'Cluster mean of'} {shortened(self.effect.name, 56)}"
        )
        confounders = [id_name(layout.strata.names)] if layout.strata and roles.randomized is False else []
        names = dict.fromkeys([*data.sample.offered, *data.columns.groups, *confounders])
        self.covariates = ", ".join(map(str, names)) or "none"


def describe_estimand(design: Design, sample_effect: bool, population: int | None) -> str:
    """Say which effect is estimated."""
    roles, arms, cell = design.roles, design.arms, design.layout.cell_noun
    counting = design.wording.pooled if roles.weights is None else "each row counts by its weight"
    if roles.target == "cluster":
        counting = f"each {cell} counts equally{'' if roles.weights is None else ', with weights inside it'}"
    among = "in the study's own clusters" if sample_effect else "in the population of clusters"
    among += "" if population is None else f" with {roles.exposure} = {arms.names[population]}"
    among += ", over the periods that have every arm" if design.layout.periods else ""
    return f"The {roles.target}-average effect of {arms.words} on {design.wording.name}, {among}; {counting}."


def assumption_notes(design: Design, by_row: bool) -> list[Note]:
    """List what the outcome, the design and, `by_row`, model II assume. Every result shows these."""
    layout, texts, allocated = design.layout, [design.wording.assumption], design.rows.layout
    later = allocated.arm >= 0
    is_steady = not layout.periods or lies_within(allocated.clusters.codes[later] + 1, allocated.arm[later])
    if design.comparison.within_periods and not (is_steady or layout.individual):
        texts.append(
            "It is assumed that there is no anticipation of the exposure, and no carry-over once it ends. If "
            "its effect changes with the time since a cluster's switch, the estimate is an average over the "
            "times compared."
        )
    if layout.individual:
        texts.append(
            "It is assumed that one person's exposure does not affect another's outcome. Spillover is not "
            "estimated."
        )
    notes = [Note(text, "assumption") for text in texts if text]
    return notes + [MODEL_II] * (by_row and not (layout.randomized or layout.individual))


def describe_design(design: Design, adjusted: bool) -> list[Note]:
    """Describe the design, what its variance allows for, and what a causal reading of it assumes."""
    roles, layout, data, words = design.roles, design.layout, design.data, Words(design)
    shape = f"{data.n_arms} arms" if len(roles.exposures) == 1 else "a two-by-two factorial design"
    units = f"the {counted(len(design.units), words.unit)} of {words.units}"
    strata = layout.strata and f"the {len(layout.strata.names):,} strata of {id_name(layout.strata.names)}"
    ways = [f"within {each}" for each in (layout.blocks and units, strata) if each]
    if design.comparison.probability and data.score is None:
        ways.append(f"with probability {written(design.comparison.probability)}")
    way = " and ".join(ways) or ("by sequence" if layout.periods else "with known probabilities")
    groups = " and ".join(name for name in ("blocks", "strata", "periods") if getattr(layout, name))
    kind, extent = f"analyzed as observational, with {shape}", f"within {groups}" if groups else "at all"
    assumed = f"There is no confounding {extent}: no covariate was adjusted for, so this is an association."
    if layout.randomized:
        kind, assumed = (
            f"a trial with {shape}, randomized {way}",
            f"The exposure was assigned at random, {way}.",
        )
    elif not design.comparison.within_periods:
        assumed = (
            "Without the exposure, the clusters' outcomes would have followed parallel trends"
            f"{' within each stratum' * bool(layout.strata)}{', given the covariates' * adjusted}."
        )
    elif adjusted and words.covariates != "none":
        assumed = (
            f"There is no confounding beyond {words.covariates}, and every kind of {words.assignment} could "
            "have been exposed or not (positivity)."
        )

    counts = design.arms.tally([f"{count:,}" for count in np.bincount(data.exposure)])
    periods = counted(len(layout.periods.names), "period") if layout.periods else ""
    compared = "within" if design.comparison.within_periods else "within and across"
    dropped = roles.missing_outcomes == "drop" and bool(np.isnan(design.rows.outcome.values).any())
    return [
        *details(
            "design",
            f"We analyzed {len(layout.arm):,} rows in {len(layout.clusters.names):,} clusters "
            f"({words.assignment}s: {counts}). The study was {kind}.",
            "Each row had an exposure of its own." * layout.individual,
            periods and f"Arms were compared {compared} {periods} of {roles.period}.",
        ),
        *details("variance", f"The independent units are {units}." * (data.n_units < len(data.exposure))),
        *details("variance", f"It allows for {strata}." * bool(strata and design.comparison.is_balanced)),
        *details(
            "assumption",
            f"{words.unit.title()}s are independent, and one cluster's exposure does not affect another's "
            "outcomes.",
            assumed,
            "Outcomes are missing at random, given the arm and the covariates." * (data.observed is not None),
            "People without an outcome, who were left out, are like those with one." * dropped,
        ),
    ]
