"""The jackknife's changes: how far the means move when each independent unit is left out.

Up to 40 units, each is left out. With more, linear terms predict the changes, and the cross-validation's
folds test that prediction. Where it fails, more folds are left out, down to single units. The terms are
never fitted to the folds, whose changes vary too much with the seed.
"""

from dataclasses import dataclass, replace

import numpy as np

from superlearner_h._data import Array, sum_by
from superlearner_h._ensemble import FEW_UNITS
from tmle._estimation import FoldSolutions, Run, Solution, against_control

from .working_model import Hat, outcome_adjustment, project, propensity_adjustment

# The linear terms serve while what they miss of the folds' changes is under this share of the variance.
_MOST_MISSED = 0.2
# Further folds are limited in number, and in the rows that all their fits take in.
_MOST_FOLDS, _MOST_ROWS = 300, 3_000_000


@dataclass(frozen=True, eq=False)
class Deletions:
    """`changes` is units × arms. `hidden` is folds × arms: what a fold shows, and no unit can be given.

    `adjustment` is the `outcome_adjustment`, and `used` how much of it the fits use. `refitted` is true if
    the linear terms did not serve. `method` says how the changes were found.
    """

    changes: Array
    hidden: Array
    adjustment: Array
    used: float = 0.0
    refitted: bool = False
    method: str = "jackknife"


def leave_out_units(run: Run, hat: Hat) -> Deletions:
    """Find the changes."""
    observations, nothing = run.observations, np.zeros((0, run.observations.n_arms))
    if is_plain_comparison(run):
        return Deletions(_plain_changes(run), nothing, np.zeros((1, observations.n_arms)))
    by_fold, adjustment = run.reused(), outcome_adjustment(run)
    used = _share_used(run, hat, by_fold.held_out.net_residuals(observations))
    terms = _linear_terms(run, by_fold.held_out, used * adjustment)
    changes, hidden, missed = _share_out(run, by_fold, terms)
    if by_fold.folds.max() + 1 == len(terms):
        return Deletions(changes, nothing, adjustment, used)

    affordable = min(_MOST_FOLDS, _MOST_ROWS // len(run.completion.pseudo_outcome), len(terms))
    # A few clusters then carry the estimate, and ten folds can miss them by chance.
    is_fragile = run.truncated or run.effective_clusters.sum() <= FEW_UNITS
    if missed < _MOST_MISSED and not (is_fragile and affordable == len(terms)):
        return Deletions(terms, nothing, adjustment, used, method="linearization")
    if affordable == len(terms) or affordable > max(FEW_UNITS, by_fold.folds.max() + 1):
        folds = np.random.default_rng(run.procedure.seed).permutation(len(terms)) % affordable
        changes, hidden, _ = _share_out(run, run.on_folds(folds[observations.units]), terms)
    method = "jackknife" if len(hidden) == len(terms) else f"jackknife over {len(hidden)} groups of units"
    return Deletions(changes, hidden, adjustment, used, True, method)


def is_plain_comparison(run: Run) -> bool:
    """Tell whether the means are the arms' weighted means, as a TMLE's are with no covariates or strata."""
    if run.observations.strata is not None or any(fit.features() for fit in run.fits.values()):
        return False
    weights = run.observations.assignments.weights[:, None] * run.solution.clever
    plain = run.observations.outcome @ weights / weights.sum(axis=0)
    return bool(np.allclose(run.solution.means, plain, rtol=0, atol=1e-8))


def _plain_changes(run: Run) -> Array:
    observations = run.observations
    weights, units = observations.assignments.weights[:, None] * run.solution.clever, observations.units
    weighted = weights * (observations.outcome[:, None] - run.solution.means)
    totals, residuals = (sum_by(units, observations.assignments.sum(each)) for each in (weights, weighted))
    changes = residuals / (totals.sum(axis=0) - totals)
    return changes - changes.mean(axis=0)


def _linear_terms(run: Run, held_out: Solution, adjustment: Array) -> Array:
    """Return units × arms: the sum of how a unit moves the means directly, through Q̄, and through g."""
    observations, solution = run.observations, run.solution
    direct = replace(solution, corrections=0.0).influence(observations, run.procedure.sample_effect)
    overfit = solution.clever * observations.received(solution.fitted - held_out.fitted)[:, None]
    if (strata := observations.strata) is not None:
        direct -= observations.imbalance(strata.shares, strata.counts) * np.reshape(held_out.levels, (-1, 1))
    through_fits = adjustment * held_out.net_residuals(observations)[:, None] + propensity_adjustment(run)
    terms = observations.to_units(direct + observations.assignments.mean(overfit) + through_fits)
    return (terms - terms.mean(axis=0)) / len(terms)


def _share_out(run: Run, by_fold: FoldSolutions, terms: Array) -> tuple[Array, Array, float]:
    """Give each unit its term, and an equal part of what the terms miss of its fold's change.

    Also return what that leaves hidden, and the missed share of the variance of the differences.
    """
    folds = np.zeros(len(terms), dtype=int)
    folds[run.observations.units] = by_fold.folds
    sizes = np.bincount(folds)[:, None]
    without = by_fold.whole_sample_means if run.procedure.sample_effect else by_fold.means
    changes = run.solution.means - without
    rest = changes - changes.sum(axis=0) * sizes / len(folds) - sum_by(folds, terms)
    missed = np.sum(against_control(rest) ** 2) / max(np.sum(against_control(terms) ** 2), 1e-300)
    hidden = rest * np.sqrt((1 - 1 / sizes) * (1 - 1 / len(sizes)))
    return terms + (rest / sizes)[folds], hidden, float(missed)


def _share_used(run: Run, hat: Hat, held_out: Array) -> float:
    """Measure how much of the covariates' leverage the fits really use, from 0 (shrunk away) to 1.

    In a linear fit, a unit's residuals are (I − H) times its held-out ones, for its block H of the hat
    matrix.
    """
    units, roots = run.observations.units, np.sqrt(run.observations.assignments.totals)
    held_out, residuals = roots * held_out, roots * run.solution.net_residuals(run.observations)
    possible = (project(units, held_out, hat.covariates, None) ** 2).sum()
    seen = held_out @ (held_out - residuals) - (project(units, held_out, hat.arms, hat.strata) ** 2).sum()
    return float(np.clip(seen / possible, 0, 1)) if possible > 0 else 0.0
