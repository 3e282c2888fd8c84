"""Learn of the training clusters, whose rows the ensemble has been fitted to and may have memorized."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from superlearner_h._data import Array
from superlearner_h._ensemble import Ensemble, Plan, cross_validate, deal_rows, is_for_rates
from superlearner_h._support import InputError

from .batch import Batch
from .context import Context, within_limits
from .known import Known
from .prior import Prior

# An ensemble memorizes if fitting leaves less than this share of the out-of-fold squared error.
_LEFT_WITHIN, _LEFT_BETWEEN = 0.75, 0.5
_SLIGHT_SHRINKAGE = 0.15
# With so little of that share left, nothing remains to estimate effects from.
_INTERPOLATED = 0.05
PROBE_FOLDS = 5

# The shares of a memorized level and shape that carry over to new rows, or None to undo nothing.
CarryOver = tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class Training:
    """The rows with weight, their context, and their predictions by the final fit and out of fold."""

    ensemble: Ensemble
    plan: Plan
    batch: Batch
    context: Context
    predicted: Array
    out_of_fold: Array

    @classmethod
    def read(cls, ensemble: Ensemble, plan: Plan, batch: Batch, predictions: Array) -> "Training":
        """`predictions` is repetitions × rows × candidates, out of fold."""
        live = batch.sample.clusters.weights > 0
        batch = batch.keep_rows(live)
        clusters = batch.sample.clusters
        out_of_fold = np.mean([ensemble.blend.rows(each[live], clusters) for each in predictions], axis=0)
        return cls(ensemble, plan, batch, *_context(ensemble, batch), out_of_fold)

    def without(self, out: Array) -> "Training":
        """Refit the candidates that have weight without the marked rows. The weights stay."""
        seen = self.batch.keep_rows(~out)
        refitted = refit(self.ensemble, self.plan, seen)
        return Training(refitted, self.plan, seen, *_context(refitted, seen), self.out_of_fold[~out])

    def held_out(self, fold: int) -> Array:
        """Mark the rows that this probe leaves out."""
        return probe_rows(self.batch, self.plan.seed, fold)

    def known(self, prior: Prior, carry_over: CarryOver) -> Known:
        """Learn each cluster's effect.

        Effects come from the final fit's residuals. Where it memorized the rows, they come from out-of-fold
        residuals, and what it memorized is taken off again as far as that carries over to new rows.
        """
        context, sample = self.context, self.batch.sample
        predicted, residuals = self.predicted, sample.outcome - self.predicted
        if carry_over is not None:
            finest, gained = sample.clusters.levels[-1], self.predicted - self.out_of_fold
            level, shape = carry_over
            predicted = self.out_of_fold
            residuals = sample.outcome - predicted - shape * finest.deviations(gained)
            context = replace(context, corrections=-level * finest.mean(gained))
        return Known(prior, self.batch.ids, context, prior.gather(self.batch, predicted, residuals))

    def as_if_added(self, prior: Prior, out: Array) -> tuple[Array, Array]:
        """Predict the marked rows from their fellows, all out of fold. Also return the errors' spreads."""
        seen, unseen, predicted = self.batch.keep_rows(~out), self.batch.keep_rows(out), self.out_of_fold
        effects = prior.solve(prior.gather(seen, predicted[~out], seen.sample.outcome - predicted[~out]))
        columns = prior.basis.columns(unseen.sample.covariates.values, predicted[out])
        clusters, places = unseen.sample.clusters, self._places(out)
        at = clusters.spread(places[0]), clusters.levels[-1].spread(places[-1])
        rows = within_limits(predicted[out] + effects.at(columns, *at), predicted[out], self.ensemble)
        return rows, prior.spreads(effects, columns, unseen, places)

    def carry_over(self, prior: Prior) -> CarryOver:
        """Refit without some rows, and see how much of what was gained on their fellows shows in them too.

        Neither share uses the outcomes left out. Short of interpolation, those must show that undoing the
        memorization helps, by two standard errors: it also shrinks what the learners rightly found.
        """
        if (left := self._left(prior)) >= 1:
            return None
        if not (out := self.held_out(0)).any():
            return 1.0, 1.0
        rest, batch = self.without(out), self.batch.keep_rows(out)
        unseen, places = batch.sample, self._places(out)
        candidates = rest.context.candidates(rest.ensemble, unseen, places)
        new = rest.context.predict(rest.ensemble, candidates, unseen, places)
        gained, shown = rest.predicted - rest.out_of_fold, new - self.out_of_fold[out]
        old_rows, new_rows = rest.batch.sample.clusters.levels[-1], unseen.clusters.levels[-1]
        levels = new_rows.spread(old_rows.mean(gained)[places[-1]])
        level = share_of(shown, levels)

        evidence = prior.gather(rest.batch, rest.out_of_fold, old_rows.deviations(gained))
        shapes = prior.solve(evidence).at(
            prior.basis.columns(unseen.covariates.values, new),
            unseen.clusters.spread(places[0]),
            new_rows.spread(places[-1]),
        )
        shares = level, share_of(shown - level * levels, shapes)
        kept, undone = (rest.known(prior, each).predict(rest.ensemble, batch).rows for each in (None, shares))
        gains = (
            unseen.clusters.mean((unseen.outcome - kept) ** 2 - (unseen.outcome - undone) ** 2)
            * unseen.clusters.totals
        )
        return shares if left < _INTERPOLATED or gains.sum() > 2 * np.linalg.norm(gains) else None

    def _places(self, marked: Array) -> list[Array]:
        return [np.flatnonzero(level.sum(marked * 1)) for level in self.batch.sample.clusters.levels]

    def _left(self, prior: Prior) -> float:
        """Return what fitting leaves of the out-of-fold error, over the share below which it has memorized.

        Memorized means alone do no harm in clusters so large that their effects would hardly be shrunk.
        """
        finest, outcome = self.batch.sample.clusters.levels[-1], self.batch.sample.outcome

        def left(part: Callable[[Array], Array]) -> float:
            honest = np.sum(part(outcome - self.out_of_fold) ** 2)
            return float(np.sum(part(outcome - self.predicted) ** 2) / honest) if honest else 1.0

        spread = prior.subcluster_scale or prior.scales[0]
        shrinkage = 1 / (1 + spread**2 * np.median(finest.sum(self.batch.precisions)))
        between = left(finest.mean) / _LEFT_BETWEEN if shrinkage > _SLIGHT_SHRINKAGE else 1.0
        return min(between, left(finest.deviations) / _LEFT_WITHIN)

    def prior(self) -> Prior:
        """Learn how clusters differ."""
        sample, rates = self.batch.sample, is_for_rates(self.plan.scoring.loss)
        variance = (1.0, 0.0, 0.0)
        if self.ensemble.blend.bounded:
            variance = (0.0, 1.0, -1.0)
        elif rates or sample.looks_like_count:
            variance = (0.0, 1.0, 0.0)
        residuals = sample.outcome - self.out_of_fold
        # The basis depends on the prediction, so that must not have seen the outcome either.
        prior = Prior.fit(self.batch, self.out_of_fold, residuals, variance, rates)
        fitted, honest = np.mean((sample.outcome - self.predicted) ** 2), np.mean(residuals**2)
        return replace(prior, telltale=float(fitted + honest) / 2) if fitted < honest / 2 else prior


def probe_rows(batch: Batch, seed: int, fold: int) -> Array:
    """Mark a fifth of the rows, none of which is alone in its cluster or subcluster."""
    clusters = batch.sample.clusters
    finest = clusters.levels[-1]
    return (deal_rows(clusters, PROBE_FOLDS, seed) == fold) & finest.spread(finest.sizes > 1)


def refit(ensemble: Ensemble, plan: Plan, batch: Batch) -> Ensemble:
    """Fit the candidates that have weight to these rows. The weights stay."""
    wanted = compress(ensemble.fits, np.sum(ensemble.blend.parts, axis=0))
    library = {name: plan.library[name] for name in wanted}
    with suppress(InputError):  # a candidate that needs more rows keeps its fit
        again = cross_validate(
            batch.sample, library, [], seed=plan.seed, n_jobs=plan.n_jobs, label="Known clusters"
        )
        return replace(ensemble.with_fits(ensemble.fits | again.fits), effects=again.effects)
    return ensemble


def _context(ensemble: Ensemble, batch: Batch) -> tuple[Context, Array]:
    places = [np.arange(len(level)) for level in batch.sample.clusters.levels]
    context, candidates, _ = Context.empty(ensemble).absorb(ensemble, batch, places)
    return context, context.predict(ensemble, candidates, batch.sample, places)


def share_of(values: Array, of: Array) -> float:
    """Return the slope of `values` on `of`, from 0 to 1."""
    return float(np.clip(values @ of / (of @ of or np.inf), 0, 1))
