"""Learn of the training clusters, whose rows the ensemble has been fitted to and may have memorized."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from superlearner_h._data import Array
from superlearner_h._ensemble import Ensemble, Plan, cross_validate, deal_rows, is_for_rates

from .batch import Batch
from .context import Context
from .known import Known
from .prior import Prior

# An ensemble memorizes if fitting leaves less than this share of the out-of-fold squared error.
_LEFT_WITHIN, _LEFT_BETWEEN = 0.75, 0.5
_SLIGHT_SHRINKAGE = 0.15
_PROBE_FOLDS = 5


@dataclass(frozen=True, eq=False)
class _Training:
    """The rows with weight, their context, and their predictions by the final fit and out of fold."""

    batch: Batch
    context: Context
    predicted: Array
    out_of_fold: Array

    @classmethod
    def read(cls, ensemble: Ensemble, batch: Batch, predictions: Array) -> "_Training":
        live = batch.sample.clusters.weights > 0
        batch = batch.keep_rows(live)
        clusters = batch.sample.clusters
        out_of_fold = np.mean([ensemble.blend.rows(each[live], clusters) for each in predictions], axis=0)
        return cls(batch, *_context(ensemble, batch), out_of_fold)

    def memorized(self, prior: Prior) -> bool:
        """Memorized means alone do no harm in clusters so large that their effects would hardly be shrunk."""
        finest, outcome = self.batch.sample.clusters.levels[-1], self.batch.sample.outcome

        def left(part: Callable[[Array], Array]) -> float:
            honest = np.sum(part(outcome - self.out_of_fold) ** 2)
            return float(np.sum(part(outcome - self.predicted) ** 2) / honest) if honest else 1.0

        spread = prior.subcluster_scale or prior.scales[0]
        shrinkage = 1 / (1 + spread**2 * np.median(finest.sum(self.batch.precisions)))
        between = left(finest.mean) < _LEFT_BETWEEN and shrinkage > _SLIGHT_SHRINKAGE
        return between or left(finest.deviations) < _LEFT_WITHIN

    def prior(self, ensemble: Ensemble, plan: Plan) -> Prior:
        sample, rates = self.batch.sample, is_for_rates(plan.scoring.loss)
        variance = (1.0, 0.0, 0.0)
        if ensemble.blend.bounded:
            variance = (0.0, 1.0, -1.0)
        elif rates or sample.looks_like_count:
            variance = (0.0, 1.0, 0.0)
        residuals = sample.outcome - self.out_of_fold
        # The basis depends on the prediction, so that must not have seen the outcome either.
        prior = Prior.fit(self.batch, self.out_of_fold, residuals, variance, rates)
        fitted, honest = np.mean((sample.outcome - self.predicted) ** 2), np.mean(residuals**2)
        return replace(prior, telltale=float(fitted + honest) / 2) if fitted < honest / 2 else prior


def learn_prior(ensemble: Ensemble, plan: Plan, batch: Batch, predictions: Array) -> Prior:
    """Learn how clusters differ, from the repetitions × rows × candidates out-of-fold `predictions`."""
    return _Training.read(ensemble, batch, predictions).prior(ensemble, plan)


def know_training(ensemble: Ensemble, plan: Plan, batch: Batch, predictions: Array) -> Known:
    """Learn that, and each training cluster's effect too.

    Effects come from the final fit's residuals. Where it memorized the rows, they come from out-of-fold
    residuals, and what it memorized is taken off again as far as that carries over to new rows.
    """
    training = _Training.read(ensemble, batch, predictions)
    prior, context, sample = training.prior(ensemble, plan), training.context, training.batch.sample
    predicted, residuals = training.predicted, sample.outcome - training.predicted
    if training.memorized(prior):
        finest, gained = sample.clusters.levels[-1], training.predicted - training.out_of_fold
        level, shape = _carry_over(ensemble, plan, training, prior)
        predicted = training.out_of_fold
        residuals = sample.outcome - predicted - shape * finest.deviations(gained)
        context = replace(context, corrections=-level * finest.mean(gained))
    return Known(prior, training.batch.ids, context, prior.gather(training.batch, predicted, residuals))


def _context(ensemble: Ensemble, batch: Batch) -> tuple[Context, Array]:
    places = [np.arange(len(level)) for level in batch.sample.clusters.levels]
    context, candidates, _ = Context.empty(ensemble).absorb(ensemble, batch, places)
    return context, context.predict(ensemble, candidates, batch.sample, places)


def _carry_over(ensemble: Ensemble, plan: Plan, training: _Training, prior: Prior) -> tuple[float, float]:
    """Refit without some rows, and see how much of what was gained on their fellows shows in them too.

    Return that share for a cluster's level, and for its shape. Neither uses the outcomes left out.
    """
    batch, clusters = training.batch, training.batch.sample.clusters
    finest = clusters.levels[-1]
    out = (deal_rows(clusters, _PROBE_FOLDS, plan.seed) == 0) & finest.spread(finest.sizes > 1)
    if not out.any():
        return 1.0, 1.0
    seen, unseen = batch.keep_rows(~out), batch.keep_rows(out)
    wanted = np.sum(ensemble.blend.parts, axis=0) > 0
    library = {name: plan.library[name] for name, needed in zip(ensemble.fits, wanted, strict=True) if needed}
    again = cross_validate(
        seen.sample, library, [], seed=plan.seed, n_jobs=plan.n_jobs, label="Known clusters"
    )
    refitted = ensemble.with_fits(ensemble.fits | again.fits)

    context, predicted = _context(refitted, seen)
    places = [np.flatnonzero(level.sum(out * 1)) for level in clusters.levels]
    new = context.predict(
        refitted, context.candidates(refitted, unseen.sample, places), unseen.sample, places
    )
    gained, shown = predicted - training.out_of_fold[~out], new - training.out_of_fold[out]
    old_rows, new_rows = seen.sample.clusters.levels[-1], unseen.sample.clusters.levels[-1]
    levels = new_rows.spread(old_rows.mean(gained)[places[-1]])
    level = _share(shown, levels)

    evidence = prior.gather(seen, training.out_of_fold[~out], old_rows.deviations(gained))
    shapes = prior.solve(evidence).at(
        prior.basis.columns(unseen.sample.covariates.values, new),
        unseen.sample.clusters.spread(places[0]),
        new_rows.spread(places[-1]),
    )
    return level, _share(shown - level * levels, shapes)


def _share(values: Array, of: Array) -> float:
    return float(np.clip(values @ of / (of @ of or np.inf), 0, 1))
