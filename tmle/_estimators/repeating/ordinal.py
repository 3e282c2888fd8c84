"""An ordinal outcome: the risk of lying above each cut point, stacked, and contrasts of those risks.

This is the approach of Díaz, Colantuoni and Rosenblum (2016). It does not assume proportional odds.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import isotonic_regression

from superlearner_h._data import Array, logit
from superlearner_h._support import listed, shown
from tmle._design import Design, above
from tmle._inference import WIN, Contrast, Estimate, Inference, Range, outcome_range, table_contrasts
from tmle._notes import Note, warning

from .fitted import Fitted

ORDINAL_KINDS = ["difference", WIN, "odds_ratio"]
_FEW_ROWS = 5


def by_cut_points(design: Design, estimate: Callable[[Design], Fitted]) -> Fitted:
    """Estimate at each cut between two levels that occur. The run that is kept is the most even cut's."""
    scale, levels = design.scale, design.rows.outcome.levels
    by_arm = [np.round(scale.low + scale.span * each).astype(int) for each in design.data.observed_outcomes]
    counts = np.array([np.bincount(each - 1, minlength=len(levels)) for each in by_arm]).T
    ranks = 1 + np.flatnonzero(counts.any(axis=1))
    lower = counts.cumsum(axis=0)[ranks[:-1] - 1]
    rarer = np.minimum(lower, counts.sum(axis=0) - lower)
    middle = np.abs(lower.sum(axis=1) - counts.sum() / 2).argmin()

    inferences, plain, notes = [], [], list[Note]()
    for cut, rank in enumerate(ranks[:-1]):
        fitted = estimate(above(design, rank + 0.5))
        inferences.append(fitted.inference)
        plain.append(fitted.unadjusted)
        if cut == middle:
            run, notes = fitted.run, fitted.notes + notes
        notes += [each for each in (*fitted.notes, *fitted.inference.notes) if each.severity == "warning"]
    text = (
        f"The chance of lying above each of {len(inferences)} cut points was estimated in turn. The "
        f"ensembles and diagnostics are those of the cut above {shown(levels[ranks[middle] - 1])}."
    )
    notes += [Note(text, "data")] * (len(inferences) > 1)
    if absent := [level for level, rows in zip(levels, counts, strict=True) if not rows.any()]:
        notes.append(
            Note(f"No row has the level {listed(absent)}. It keeps its rank, and adds no cut point.")
        )
    if 0 < rarer.min() < _FEW_ROWS:
        notes.append(
            warning(
                f"An arm has fewer than {_FEW_ROWS} rows beyond a cut point, so the odds ratio and its "
                "interval are rough. The win probability is not affected. Joining the outer levels "
                "steadies it."
            )
        )

    inference, risks = _joined(design, inferences, ranks, rarer)
    if not inference.of_kind(WIN).errors.min() > 1e-9:
        notes.append(
            warning(
                "The arms' levels do not overlap, so the win probability is 0 or 1. Its interval and "
                "p-value are then a sign test's, which is conservative."
            )
        )
    shares = np.zeros(counts.shape)
    shares[ranks - 1] = _shares(risks)
    unadjusted = None if None in plain else _joined(design, list(filter(None, plain)), ranks, rarer)[0]
    return Fitted(run, inference, unadjusted, notes, shares)


def _joined(
    design: Design, parts: Sequence[Inference], ranks: Array, rarer: Array
) -> tuple[Inference, Array]:
    """Also return the risks, cuts × arms. `rarer` counts the rows on each one's smaller side."""
    joint = parts[0].means.stack([each.means for each in parts[1:]])
    # Fits at different cuts can cross. Isotonic regression mends that, and the covariance still serves.
    by_arm = joint.values.reshape(rarer.shape).T
    risks = np.array([isotonic_regression(each, increasing=False).x for each in by_arm]).T.clip(0, 1)
    joint = replace(joint, values=risks.ravel(), df=partial(_df_over_cuts, [each.means for each in parts]))
    contrasts = [
        _as_win(design, each) if each.kind == WIN else each
        for each in table_contrasts(design.arms, ORDINAL_KINDS, outcome_range(design))
        if each.kind != WIN or len(each.sides) == 2
    ]
    has_odds = (rarer > 0) & (risks > 0) & (risks < 1)
    defined = [each for each in contrasts if not each.is_ratio or (has_odds @ each.sides.T).all()]
    text = (
        "The odds ratio is undefined, because an arm has no row beyond some cut point. Use the win "
        "probability, or join the outer levels."
    )
    means = joint.transform(partial(_mean_ranks, ranks), design.arms.names)
    effects: Estimate = joint.transform(partial(_evaluate, defined, ranks), defined)
    notes = [Note(text)] * (len(defined) < len(contrasts))
    return replace(parts[0], means=means, effects=effects, contrasts=contrasts, notes=notes), risks


def _df_over_cuts(cuts: list[Estimate], contrast: Array) -> float:
    """Take the cuts' harmonic mean, by their standard errors. The least would be a rare outer cut's."""
    used = [(cut, own) for cut, own in zip(cuts, contrast.reshape(len(cuts), -1), strict=True) if own.any()]
    errors = [np.linalg.norm(cut.deviations @ own) + 1e-300 for cut, own in used]
    inverse = np.average([1 / cut.df(own) for cut, own in used], weights=errors)
    return float(1 / inverse) if inverse else np.inf


def _as_win(design: Design, contrast: Contrast) -> Contrast:
    """A win probability rests on as many independent comparisons as its smaller side has units."""
    data = design.data
    sides = contrast.sides[:, data.exposure] > 0
    units = min(len(np.unique(data.sample.units[side & (data.seen_counts > 0)])) for side in sides)
    return replace(contrast, null=0.5, range=Range(0, 1, linked=True, sizes=np.array([units])))


def _by_cut(ranks: Array, values: Array) -> Array:
    return values.reshape(*values.shape[:-1], len(ranks) - 1, -1)


def _mean_ranks(ranks: Array, values: Array) -> Array:
    return ranks[0] + np.diff(ranks) @ _by_cut(ranks, values)


def _shares(risks: Array) -> Array:
    """Turn … × cuts × arms, the risks of lying above, into … × levels × arms."""
    edge = np.ones_like(risks[..., :1, :])
    return np.concatenate([edge, risks], axis=-2) - np.concatenate([risks, 0 * edge], axis=-2)


def _evaluate(contrasts: Sequence[Contrast], ranks: Array, values: Array) -> Array:
    found = []
    for each in contrasts:
        risks = _by_cut(ranks, values) @ each.sides.T
        if each.kind == WIN:
            treated, control = np.moveaxis(_shares(risks), -1, 0)
            found.append(np.sum(treated * (control.cumsum(axis=-1) - control / 2), axis=-1) - each.null)
        elif each.is_ratio:
            found.append(np.mean(logit(risks) @ each.signs, axis=-1))
        else:
            found.append(each.value(_mean_ranks(ranks, values)))
    return np.stack(found, axis=-1)
