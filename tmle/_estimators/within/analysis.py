"""The whole analysis, from a design to its `Findings`."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from superlearner_h._data import Array
from superlearner_h._support import InputError, listed, shown
from tmle._design import ASK_FOR_ORDER, Design, Words, assumption_notes, lies_within, with_all_periods
from tmle._estimation import Completion, NuisanceFit, ensemble_notes, title_of
from tmle._inference import Inference, InferenceSettings
from tmle._notes import Note, details
from tmle._results import AVERAGE, Findings, Measures, MethodFacts, Timing, describe_fit, nested_fits

from .cells import Cells, mean_outcomes, weighs_clusters
from .correlations import correlations
from .dropout import read_dropout
from .model import Inputs, Model, Regression
from .reml import fit_reml
from .timing import Clock, check_determined, check_pretrends, constancy_notes, constancy_test, model_by_time

NAME = "Within-cluster GLS"
_FEW_CLUSTERS, _MOST_ENTRIES = 8, 20_000_000
_OTHERWISE = "Use TMLE, which compares the arms within periods."
_ASSUMED = "It is assumed that there is no anticipation of the exposure, and no carry-over once it ends."
_BY_PRECISION = (
    "Cluster-periods count by their precision, whatever the target, so the effect must be unrelated to their "
    "size, and to when a cluster switched."
)
_BY_WEIGHT = "Clusters count by their sampling weights. The effect must be unrelated to when one switched."
_CONSTANT = "The effect is assumed not to change with the time since the switch."
_FIXED = (
    "The study is taken as observational, so each cluster has a fixed effect, and the estimate assumes "
    "parallel trends: without the exposure, clusters that switched at different times would have changed "
    "alike."
)


def check_within(design: Design, *, keep_lost: bool = True) -> Design:
    """Refuse a study that the method does not serve. Return the design `with_all_periods`."""
    layout, outcome = design.rows.layout, design.rows.outcome
    if layout.periods is None:
        raise InputError(
            "WithinCluster compares a cluster with itself over time, so it needs period= (--period). For a "
            "single period, use TMLE."
        )
    refused = {
        "an individual exposure. Use TMLE, with the clusters as strata.": layout.individual,
        f"{len(design.arms)} arms. Name two of them, with treated= and control=.": len(design.arms) > 2,
        "blocks. Give the matched sets as strata= (--strata).": layout.blocks,
        "a Survival outcome. Give each period's events and time at risk as a Rate.": outcome.follow_up,
        "an Ordinal outcome. Name the levels that count with event=, or give their ranks.": outcome.levels,
    }
    for reason in (reason for reason, found in refused.items() if found):
        raise InputError(f"WithinCluster does not take {reason}")
    if not layout.ordered:
        raise InputError(
            f"WithinCluster needs the order of the periods, which the names {listed(layout.periods.names)} "
            f"do not show. {ASK_FOR_ORDER}"
        )
    if len(layout.clusters.names) * len(layout.periods.names) ** 2 > _MOST_ENTRIES:
        raise InputError(
            f"{len(layout.periods.names):,} periods of {shown(design.roles.period)} are too many for "
            f"WithinCluster with {len(layout.clusters.names):,} clusters. Join them into longer ones."
        )
    part = design.layout
    if (
        part.probability is not None
        and part.stratum_periods
        and not lies_within(part.stratum_periods.codes, part.probability[:, 0].round(9))
    ):
        raise InputError(
            "WithinCluster does not weight by assignment probabilities that differ between clusters. Give "
            "the clusters of equal probability as strata= (--strata), or use TMLE."
        )
    design = with_all_periods(design, keep_lost=keep_lost)
    cells = Cells(design)
    if not ((cells.seen & cells.exposed).any(axis=1) & (cells.seen & ~cells.exposed).any(axis=1)).any():
        raise InputError(
            "WithinCluster needs clusters that are seen in both arms, and none is. If some periods came "
            f"before the exposure began, name them as baseline= (--baseline). Otherwise: {_OTHERWISE}"
        )
    return design


@dataclass(frozen=True, eq=False)
class Prepared:
    """A design with complete covariates, its `completion` of missing outcomes, and any outcome regression."""

    design: Design
    completion: Completion
    fit: NuisanceFit | None
    notes: list[Note]


def analyze_within(
    design: Design,
    imputations: Sequence[Prepared],
    effect: str,
    only_times: Collection[int] | None,
    settings: InferenceSettings,
    call: tuple[str, dict[str, Any]],
    seed: int,
) -> Findings:
    """Estimate the `effect`, at `only_times` if any are named. The ensembles shown are the first's."""
    is_constant = effect == "constant"
    cells = Cells(design)
    first = imputations[0]
    inputs, trends = zip(*map(_inputs, imputations), strict=True)
    is_fixed = inputs[0].panel.fixed
    timed = model_by_time(cells, inputs)
    notes = list(timed.notes)
    if not is_constant:
        check_determined(cells, timed.clock)
    wanted = np.isin(timed.times, timed.times if only_times is None else list(only_times))
    times = timed.times[wanted]
    each = timed.model.each()[:, wanted]
    model = timed.model
    if is_constant:
        # Hussey and Hughes's model takes the periods that have rows for the whole design.
        given = inputs if first.completion.arms else [replace(imputed, dropout=None) for imputed in inputs]
        model = Model(given, cells.exposed[..., None], cells.compared)
    if not len(model.estimable):
        what = "effect"
        remedy = _OTHERWISE
        if not is_constant:
            what = "effect at each time since the switch"
            remedy = "Assume effect='constant' (--effect constant), or use TMLE."
        raise InputError(
            f"In this design the {what} cannot be told from the periods, the clusters or the covariates. "
            + remedy
        )
    inference = _average(cells, model, model.each() if is_constant else each, settings)
    by_time, test = None, constancy_test(timed)
    if len(times):
        contrasts = np.column_stack([each, each.mean(axis=1)])
        by_time = timed.model.inference(cells, contrasts, [*times.tolist(), AVERAGE], settings)
    if is_constant and by_time:
        notes += constancy_notes(inference, _average(cells, timed.model, each, settings), test)
    if len(imputations) > 1:
        text = (
            f"The estimate is the mean over {len(imputations)} imputations of the covariates, pooled by "
            "Rubin's rules. The ensembles and correlations are those of the first."
        )
        notes.append(Note(text, "data"))
    before, pretrend_test = None, None
    if is_fixed:
        before, pretrend_test, more = check_pretrends(cells, inputs, settings)
        notes += more
    plain = timed.model.first.fit
    if is_fixed or timed.model.first.is_adjusted or plain.weighting.covariance.loadings is not None:
        plain = fit_reml(replace(timed.model.first.panel, fixed=False), timed.model.columns)
    timing = Timing(effect, by_time, test, before, pretrend_test, correlations(cells, plain))

    fit = first.fit
    fits = nested_fits(first.design, first.completion.data, {"outcome": fit} if fit else {})
    origin = _origin(cells, timed.clock)
    estimand = partial(_estimand, effect=effect, times=times, origin=origin, withdrawn=model.withdrawn)
    facts = MethodFacts(NAME, call, estimand, seed, fits)
    facts = replace(facts, notes=_describe(design, facts, model.first, trends[0], is_constant))
    notes = [
        *design.notes,
        *first.notes,
        *(ensemble_notes(title_of("outcome"), fit.ensemble) if fit else []),
        *_assumptions(cells, is_constant),
        *notes,
        *(by_time if by_time and effect == "by_time" else inference).notes,
    ]
    return Findings(design, facts, inference, None, _measures(design), notes, timing=timing)


def _inputs(prepared: Prepared) -> tuple[Inputs, str]:
    """Also say what trend the confounders have."""
    cells = Cells(prepared.design)
    panel = cells.panel(mean_outcomes(prepared.completion))
    nothing = np.empty((*cells.shape, 0))
    confounders, trends = cells.confounders() if panel.fixed else (nothing, "")
    prediction = nothing if prepared.fit is None else cells.prediction(prepared.fit, prepared.completion)
    return Inputs(panel, confounders, prediction, read_dropout(cells, prepared.completion)), trends


def _average(cells: Cells, model: Model, contrasts: Array, settings: InferenceSettings) -> Inference:
    (comparison,) = cells.design.arms.comparisons
    return model.inference(cells, contrasts.mean(axis=1, keepdims=True), [comparison.key], settings)


def _origin(cells: Cells, clock: Clock) -> str:
    """Say how the times are counted, unless that is in even steps from the switch."""
    if cells.rollout.counts_visits:
        return " Each visit counts as one time."
    if clock.from_sight:
        return " Time 1 is when the clusters are first seen to have switched. They may have done so earlier."
    return ""


def _estimand(design: Design, effect: str, times: Array, origin: str, withdrawn: bool) -> str:
    periods = "the periods in which each time is seen"
    span = listed(times.tolist())
    if len(times) > 2 and np.ptp(times) < len(times):
        span = f"{times[0]} to {times[-1]}"
    if effect == "constant":
        when = "taken to be the same at every time since the switch"
        periods = "the periods that have both arms"
        origin = ""
    elif len(times) == 1:
        when = "in the period of the switch" if times[0] == 1 else f"at time {times[0]} since the switch"
    elif effect == "average":
        when = f"averaged over {len(times)} times since the switch ({span}), which count equally"
    else:
        when = f"at each time since the switch, and averaged over those {len(times)} times ({span})"
    if not design.layout.randomized:
        periods = (
            "the cluster-periods after the exposure ended" if withdrawn else "the exposed cluster-periods"
        )
    counting = "weight" if weighs_clusters(design) else "precision"
    return (
        f"The effect of {design.arms.words} on {design.wording.name}, {when}.{origin} Clusters count in it "
        f"by their {counting}. The means are {design.roles.target} averages over {periods}."
    )


def _describe(
    design: Design, facts: MethodFacts, model: Regression, trends: str, is_constant: bool
) -> list[Note]:
    level = "a fixed effect" if model.panel.fixed else "a random level"
    texts = [
        f"We estimated the effect by generalized least squares on the cluster-periods' "
        f"means, with a level for every period{' in every stratum' * bool(design.layout.strata)}. The "
        f"working covariance had {level} for each cluster, an autoregressive term for each cluster-period, "
        "and sampling noise, and was estimated by restricted maximum likelihood."
    ]
    if model.fit.weighting.covariance.loadings is not None:
        texts.append("Each cluster also had a random effect of the exposure, and a random trend.")
    if not is_constant:
        texts.append(
            "Each time since the switch had an effect of its own, and we took their mean (the exposure time "
            "indicator model of Kenny et al., 2022)."
        )
    adjustment = []
    for key, fit in facts.fits.items():
        use = "was a further covariate" if model.is_adjusted else "added nothing, and was left out"
        linear = f" Each covariate's mean in a cluster had {trends}, and its changes a slope." * bool(trends)
        adjustment = [f"Covariates: {Words(design).covariates}."]
        texts += [
            describe_fit(facts.titles[key], fit, Words(design).assignment),
            f"Its out-of-fold prediction {use}.{linear}",
        ]
    return details("estimator", *texts) + details("adjustment", *adjustment)


def _assumptions(cells: Cells, is_constant: bool) -> list[Note]:
    design = cells.design
    counting = _BY_PRECISION if cells.weights is None else _BY_WEIGHT
    notes = [*assumption_notes(design, False), Note(f"{_ASSUMED} {counting}", "assumption")]
    if is_constant:
        notes.append(Note(_CONSTANT, "assumption"))
    if not design.layout.randomized:
        hint = (
            " If the switches were randomized, say so with randomized=True (--randomized), which is more "
            "precise."
        )
        notes.append(Note(_FIXED + hint * (design.roles.randomized is None)))
    if len(design.units) < _FEW_CLUSTERS:
        exact = " In a trial, randomization_test (--randomization-test) is exact at any size."
        text = f"With fewer than {_FEW_CLUSTERS} clusters, take the interval as a rough guide."
        notes.append(Note(text + exact * design.layout.randomized, severity="warning"))
    return notes


def _measures(design: Design) -> Measures:
    """Nothing is weighted, so the propensity score is each period's share, and no balance is measured."""
    data, shares = design.data, design.comparison.score[design.table.order.clusters]
    clusters = np.array([len(np.unique(data.clusters[each])) for each in data.arm_masks()], dtype=float)
    return Measures(
        shares, data.exposure, 0, clusters, [], np.empty((0, 3)), design.clustering, data.sample.outcome
    )
