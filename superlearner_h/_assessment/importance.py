"""Permutation importance on held-out clusters."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Covariates, Sample
from superlearner_h._ensemble import Ensemble, Loss, Plan
from superlearner_h._support import run_tasks

from .metrics import cluster_losses, mean_and_error


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A sample, with the ensemble that was fitted without each of its folds."""

    sample: Sample
    folds: Array
    ensembles: list[Ensemble]

    def predict(self) -> Array:
        """Predict each row with the ensemble that never saw its cluster."""
        predictions = np.empty(len(self.sample.outcome))
        for fold, ensemble in enumerate(self.ensembles):
            part = self.sample.take(np.flatnonzero(self.folds == fold))
            predictions[self.sample.clusters.spread(self.folds == fold)] = ensemble.predict_rows(
                part.covariates, part.clusters
            )
        return predictions


def permutation_importance(held_out: HeldOut, plan: Plan, repeats: int) -> pd.DataFrame:
    """Return the rise in each level's risk when a column is permuted, the largest first."""
    sample, loss = held_out.sample, plan.scoring.loss
    before = cluster_losses(loss, sample, held_out.predict())
    work = (held_out, loss, repeats, plan.seed)
    after = run_tasks(
        _permuted_losses,
        work,
        sample.offered,
        n_jobs=plan.n_jobs,
        rows=len(sample.outcome),
        label="Importance",
    )
    rows = [
        [
            value
            for level in before
            for value in mean_and_error(losses[level] - before[level], sample.clusters.totals)
        ]
        for losses in after
    ]
    columns = [f"{level}{suffix}" for level in before for suffix in ("", "_std_error")]
    table = pd.DataFrame(rows, index=pd.Index(sample.offered, name="column"), columns=columns)
    return table.sort_values(plan.scoring.level, ascending=False)


def _permuted_losses(work: tuple[HeldOut, Loss, int, int], name: Hashable) -> dict[str, Array]:
    """A column that is constant in clusters moves between whole clusters; any other, between all rows."""
    held_out, loss, repeats, seed = work
    sample = held_out.sample
    covariates, clusters, features = sample.covariates, sample.clusters, sample.features([name])
    random, losses = np.random.default_rng([seed, sample.offered.index(name)]), []
    for _ in range(repeats):
        if covariates.varies[features].any():
            source = random.permutation(len(sample.outcome))
        else:
            source = clusters.spread(random.permutation(clusters.first(covariates.observed(name))))
        values = covariates.values.copy(order="F")
        values[:, features] = covariates.values[:, features][source]
        permuted = replace(sample, covariates=Covariates.build(covariates.columns, values, clusters))
        losses.append(cluster_losses(loss, sample, replace(held_out, sample=permuted).predict()))
    return {level: np.mean([each[level] for each in losses], axis=0) for level in losses[0]}
