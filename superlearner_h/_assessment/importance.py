"""Permutation importance on held-out data."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Covariates
from superlearner_h._ensemble import Loss, Plan
from superlearner_h._support import run_tasks

from .held_out import HeldOut
from .metrics import mean_and_error


def permutation_importance(held_out: HeldOut, plan: Plan, repeats: int) -> pd.DataFrame:
    """Return the rise in each level's risk when a column is permuted, the largest first."""
    sample, loss = held_out.sample, plan.scoring.loss
    before = held_out.losses(loss, held_out.predict())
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
    covariates, clusters, features = sample.covariates, sample.clusters, sample.covariates.positions[name]
    random, losses = np.random.default_rng([seed, sample.offered.index(name)]), []
    for _ in range(repeats):
        if covariates.varies[features].any():
            source = random.permutation(len(sample.outcome))
        else:
            source = clusters.spread(random.permutation(clusters.first(covariates.observed(name))))
        values = covariates.values.copy(order="F")
        values[:, features] = covariates.values[:, features][source]
        permuted = replace(sample, covariates=Covariates.build(covariates.columns, values, clusters))
        again = replace(held_out, batch=replace(held_out.batch, sample=permuted))
        losses.append(held_out.losses(loss, again.predict()))
    return {level: np.mean([each[level] for each in losses], axis=0) for level in losses[0]}
