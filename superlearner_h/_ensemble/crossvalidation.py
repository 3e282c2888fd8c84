"""Fit every candidate on every training fold and on all the data."""

import pickle
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array, Sample, rows_by
from superlearner_h._support import (
    InputError,
    collected_warnings,
    no_inner_workers,
    run_tasks,
    shown,
    single_threaded,
)

from .candidates import Candidate, FittedCandidate
from .contract import check_groups
from .inputs import Inputs
from .level_effects import CrossFitted, LevelEffects
from .training import fit_candidate, fit_together, shared_inputs

_REFIT = -1
# What other packages say when they need something that the engine can give.
_REMEDIES = {
    "(only supported for|only be applied to) (pandas )?dataframes": (
        "To keep the columns' names, write Pooled(estimator, encode=False)"
    ),
    "for early stopping|non-empty .?eval_set": (
        "To give it whole clusters to stop on, write EarlyStopping(estimator), from libraries"
    ),
}


@dataclass(frozen=True, eq=False)
class LibraryFit:
    """The candidates that worked throughout, and the exceptions of those that did not.

    `predictions` is repetitions × rows (× classes) × candidates, all out of fold. `fold_fits` holds the first
    repetition's fits, fold by fold, if they were asked for. `effects` belong to the final `fits`.
    """

    fits: dict[str, FittedCandidate]
    fold_fits: list[dict[str, FittedCandidate]]
    predictions: Array
    failures: dict[str, Exception]
    remarks: dict[str, list[str]]
    effects: LevelEffects


@dataclass(frozen=True, eq=False)
class _Work:
    sample: Sample
    library: dict[str, Candidate]
    folds: Sequence[Array]
    seed: int
    keep_folds: bool
    effects: dict[tuple[int, int], CrossFitted]
    shared: dict[str, Inputs]


@dataclass(frozen=True, eq=False)
class _Done:
    fit: FittedCandidate | None
    predictions: Array
    remarks: list[str]


# By candidate, repetition and fold. The fold of a failure to fit them all together is None.
_Finished = dict[tuple[str, int, int | None], _Done | Exception]


def cross_validate(
    sample: Sample,
    library: dict[str, Candidate],
    folds: Sequence[Array],
    *,
    seed: int,
    n_jobs: int | None,
    keep_folds: bool = False,
    label: str = "Fitting",
) -> LibraryFit:
    """Fit the library. `folds` has one fold per cluster for each repetition, and may be empty."""
    splits = [(0, _REFIT), *((r, fold) for r, labels in enumerate(folds) for fold in range(labels.max() + 1))]
    with single_threaded():
        effects = {split: CrossFitted.fit(sample, _training(sample, folds, *split), seed) for split in splits}
    shared = {
        name: design for name, each in library.items() if folds and (design := shared_inputs(each, sample))
    }
    work, finished = _Work(sample, library, folds, seed, keep_folds, effects, shared), _Finished()

    def run(tasks: Sequence[tuple[str, int, int | None]]) -> None:
        for found in run_tasks(_fit, work, tasks, n_jobs=n_jobs, rows=len(sample.outcome), label=label):
            finished.update(found)

    # Libraries tend to list slow learners last. Starting those first leaves no worker idle at the end.
    each_alone = [(name, *split) for split in splits for name in reversed(library)]
    together = [(name, repeat, None) for repeat in range(len(folds)) for name in reversed(shared)]
    run([*together, *(task for task in each_alone if task[0] not in shared)])
    if left := [task for task in each_alone if task not in finished]:
        run(left)
    done = {(name, *split): finished[name, *split] for split in splits for name in library}
    failures = {
        name: result for (name, _, _), result in reversed(done.items()) if isinstance(result, Exception)
    }
    failures = {name: failures[name] for name in library if name in failures}
    names = [name for name in library if name not in failures]
    if not names:
        reasons = " ".join(f"{shown(name)}: {describe_failure(error)}." for name, error in failures.items())
        raise InputError(f"Every candidate failed. {reasons}") from next(iter(failures.values()))

    predictions = np.empty((len(folds), *sample.outcome.shape, len(names)))
    held_out = [rows_by(sample.clusters.spread(labels), labels.max() + 1) for labels in folds]
    fits: dict[int, dict[str, FittedCandidate]] = {}
    remarks: dict[str, list[str]] = {name: [] for name in names}
    for (name, _, fold), result in finished.items():
        if fold is None and name in remarks and isinstance(result, Exception):
            remarks[name] = [
                f"was fitted fold by fold, since its fit_folds failed ({describe_failure(result)})"
            ]
    for (name, repeat, fold), result in done.items():
        if name in failures or isinstance(result, Exception):
            continue
        remarks[name] += [remark for remark in dict.fromkeys(result.remarks) if remark not in remarks[name]]
        if result.fit is not None:
            fits.setdefault(fold, {})[name] = result.fit
        if fold != _REFIT:
            predictions[repeat, held_out[repeat][fold], ..., names.index(name)] = result.predictions
    return LibraryFit(
        fits.pop(_REFIT), list(fits.values()), predictions, failures, remarks, effects[0, _REFIT].final
    )


def _training(sample: Sample, folds: Sequence[Array], repeat: int, fold: int) -> Array:
    return np.ones(len(sample.clusters), dtype=bool) if fold == _REFIT else folds[repeat] != fold


def _fit(work: _Work, task: tuple[str, int, int | None]) -> _Finished:
    """Fit one candidate without one fold or, under None, without each in turn."""
    name, repeat, fold = task
    seed = zlib.crc32(f"{work.seed} {name} {repeat} {_REFIT if fold is None else fold}".encode()) >> 1
    found: dict[int, _Done] = {}
    try:
        with collected_warnings() as raised, no_inner_workers():
            fits = (
                fit_together(work.library[name], work.shared[name], work.sample, work.folds[repeat], seed)
                if fold is None
                else [_fit_alone(work, name, repeat, fold, seed)]
            )
            for left_out, fit, predictions, remarks in fits:
                keep = repeat == 0 and (left_out == _REFIT or work.keep_folds)
                found[left_out] = _Done(fit if keep else None, predictions, remarks)
    except MemoryError:
        raise
    except Exception as error:
        return {task: _portable(error)}
    for done in found.values():
        done.remarks.extend(f"warned ({text})" for text in raised[:1])
    return {(name, repeat, left_out): done for left_out, done in found.items()}


def _fit_alone(
    work: _Work, name: str, repeat: int, fold: int, seed: int
) -> tuple[int, FittedCandidate, Array, list[str]]:
    sample = work.effects[repeat, fold].fill(work.sample)
    training = _training(sample, work.folds, repeat, fold)
    fit, remarks = fit_candidate(work.library[name], sample, training, seed)
    if fold == _REFIT:
        check_groups(fit, sample)
    # The refit predicts too, so that one that predicts NaN is dropped like any other failure.
    # Without folds there is one candidate, and no other to take its place.
    chosen = None if fold == _REFIT else ~training
    if not work.folds:
        return fold, fit, np.empty(0), remarks
    return fold, fit, fit.predict(sample.covariates, sample.clusters, chosen, units=sample.units), remarks


def _portable(error: Exception) -> Exception:
    """Return an exception that can cross between processes, and holds no data in its traceback."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(describe_failure(error))
    return error.with_traceback(None)


def describe_failure(error: Exception) -> str:
    """Put an exception on one line, with the remedy if it is a common one."""
    described = f"{type(error).__name__}: {_one_line(error)[:300].rstrip('.')}"
    remedy = common_remedy(error)
    return described if remedy is None else f"{described}. {remedy}"


def common_remedy(error: Exception) -> str | None:
    """Return the remedy for what another package raises when it needs something that the engine can give."""
    for pattern, remedy in _REMEDIES.items():
        if re.search(pattern, _one_line(error), re.IGNORECASE):
            return remedy
    return None


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())
