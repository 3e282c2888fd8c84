"""Let a model know clusters: those that it was trained on, or further ones."""

from dataclasses import replace

import numpy as np

from superlearner_h._data import Table
from superlearner_h._ensemble import is_for_rates
from superlearner_h._known import Batch, Known, know_training, learn_prior
from superlearner_h._support import InputError, counted, single_threaded

from .model import Model, Record


def check_knowable(table: Table) -> None:
    """Refuse training data that cannot show how clusters differ."""
    if not _has_fellows(table):
        raise InputError(
            "To know clusters, the ensemble must be fitted to some clusters of two or more rows, and every "
            "row was a cluster of its own. Name the clusters with cluster= or groups=."
        )


def with_prior(model: Model, record: Record | None) -> Model:
    """Add what `update` needs, if the training data allow it. A plain fit leaves that until it is wanted."""
    if (
        model.prior is not None
        or record is None
        or not len(record.predictions)
        or not _has_fellows(record.table)
    ):
        return model
    with single_threaded():
        prior = learn_prior(model.ensemble, record.plan, _training(record), record.predictions)
    return replace(model, prior=prior)


def with_training_clusters(model: Model, record: Record) -> Model:
    """Let the model know the clusters that it was fitted to."""
    check_knowable(record.table)
    with single_threaded():
        known = know_training(model.ensemble, record.plan, _training(record), record.predictions)
    return replace(model, prior=known.prior, known=known)


def with_rows(model: Model, record: Record | None, table: Table) -> Model:
    """Let the model know the clusters of these rows too."""
    if record is not None:
        check_knowable(record.table)
        if model.known is None and len(record.predictions) and _same_rows(record.table, table):
            return replace(with_training_clusters(model, record), updated=True)
    model = with_prior(model, record)
    if model.prior is None:
        raise InputError(
            "This model lacks what update needs: it was saved by an earlier release, was not "
            "cross-validated, or saw no cluster of two rows. Fit it again."
        )
    if not table.identified:
        raise InputError("update needs each row's cluster. Pass groups=, or name a column with cluster=.")
    low, high = model.ensemble.blend.limits
    outcome = table.sample.outcome
    if outcome.min() < low or outcome.max() > high:
        raise InputError(
            f"The training outcome lay between {low:g} and {high:g}, and so do all predictions, but this one "
            f"runs from {outcome.min():g} to {outcome.max():g}. Code it as in training, or fit again."
        )
    known = model.known or Known.empty(model.prior, model.ensemble)
    with single_threaded():
        known = known.update(model.ensemble, Batch.of(table, rates=model.prior.rates))
    return replace(model, known=known, updated=True)


def known_notes(model: Model) -> list[str]:
    """Say how many clusters are known."""
    if model.known is None:
        return []
    counts = [
        counted(len(ids), noun) for ids, noun in zip(model.known.ids, ("cluster", "subcluster"), strict=False)
    ]
    return [f"The model knows {' and '.join(counts)}, and uses their outcomes to predict more of their rows."]


def _training(record: Record) -> Batch:
    return Batch.of(record.table, rates=is_for_rates(record.plan.scoring.loss))


def _same_rows(first: Table, second: Table) -> bool:
    arrays = [
        (each.sample.outcome, each.sample.clusters.weights, each.sample.covariates.values)
        for each in (first, second)
    ]
    same_ids = first.unit_ids.equals(second.unit_ids) and second.identified
    return same_ids and all(np.array_equal(a, b, equal_nan=True) for a, b in zip(*arrays, strict=True))


def _has_fellows(table: Table) -> bool:
    clusters = table.sample.clusters
    return bool(np.max(clusters.sum((clusters.weights > 0) * 1)) > 1)
