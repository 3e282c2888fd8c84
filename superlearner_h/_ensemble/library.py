"""Turn whatever `library` accepts into named candidates."""

import copy
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from superlearner_h._data import Sample
from superlearner_h._support import InputError, as_names, listed, load_published, published, shown

from .blend import Scoring
from .candidates import Candidate, ClusterLevel, Pooled, columns_of, level_of, statistics_of
from .learners import params_of
from .losses import is_for_rates, quantile_of


@dataclass(frozen=True, kw_only=True)
class Task:
    """The size and shape of a fit. A library that is a function receives it, and returns candidates.

    Attributes:
        n_clusters: The number of clusters.
        n_rows: The number of rows.
        n_features: The number of columns after encoding.
        has_continuous: Whether any encoded column takes more than four values.
        cluster_outcome: Whether the outcome belongs to the cluster and is scored there, as with the
            propensity score of TMLE-I. Pooled candidates then have nothing to add.
        n_subclusters: The number of subclusters, or 0 with two levels.
        is_count: Whether the outcome looks like a count of events, or the loss is `"poisson"`. It looks like
            one if it is whole numbers that crowd toward zero: the least is at most 1, or a fifth of the mean,
            and the greatest is above 1 and over twice the mean.
        quantile: The quantile that the loss asks for, which is 0.5 for `"absolute"`. Otherwise `None`.
        nuisance: Whether the fit is a nuisance model of a causal analysis, which may repeat it many times.
        n_classes: The number of classes, which is 2 for any binary outcome and 0 for a quantity.
        ordered: Whether three or more classes have an order.
        varies_within: Whether any column varies within clusters.
    """

    n_clusters: int
    n_rows: int
    n_features: int
    has_continuous: bool
    cluster_outcome: bool
    n_subclusters: int = 0
    is_count: bool = False
    quantile: float | None = None
    nuisance: bool = False
    n_classes: int = 0
    ordered: bool = False
    varies_within: bool = True


@dataclass(frozen=True)
class Levels:
    """The user's columns of cluster and subcluster ids, by which a level may be named."""

    cluster: Any
    subcluster: Any

    def depth(self, level: Any) -> int:
        """Return 0 for the clusters, and 1 for the subclusters."""
        named = [(1, self.subcluster), (0, self.cluster), (0, "cluster")]
        if self.subcluster is not None:
            named.append((1, "subcluster"))
        for depth, name in [] if level is None else named:
            if as_names(level) == as_names(name):
                return depth
        if level is None:
            return 0
        remedy = "For a third level, give SuperLearner its column as subcluster=."
        if self.subcluster is not None:
            remedy = f"Choose from {listed([self.cluster or 'cluster', self.subcluster])}."
        raise InputError(
            f"level={shown(level)} is not a level of this ensemble. {remedy} For each row, use predict, or "
            "predict_intervals with level='individual'."
        )


def _describe(sample: Sample, scoring: Scoring) -> Task:
    features, clusters = sample.features(None), sample.clusters
    values, alone = sample.covariates.values, sample.context is not None
    columns = (values[:, feature] for feature in features)
    return Task(
        n_clusters=int(
            np.count_nonzero(np.bincount(sample.units, clusters.totals) if alone else clusters.totals)
        ),
        n_rows=int(np.count_nonzero(clusters.weights)),
        n_features=len(features),
        has_continuous=bool(sample.covariates.codes)
        or any(len(np.unique(column[(column != 0) & (column != 1)])) > 4 for column in columns),
        cluster_outcome=scoring.level == "cluster" and not (alone or clusters.differs(sample.outcome).any()),
        n_subclusters=int(np.count_nonzero(clusters.subclusters.totals)) if clusters.subclusters else 0,
        is_count=is_for_rates(scoring.loss) or sample.looks_like_count,
        quantile=quantile_of(scoring.loss),
        n_classes=sample.outcome.shape[1] if sample.has_shares else 2 * sample.is_binary,
        ordered=sample.ordered,
        varies_within=alone or bool(sample.covariates.varies[features].any()),
    )


@dataclass(frozen=True)
class ForNuisance:
    """A library whose names and functions are told that they serve a nuisance model.

    Of a named library, only the candidates to `keep` enter.
    """

    library: Any
    keep: Callable[[Candidate], bool] | None = None

    def __call__(self, task: Task) -> Any:
        return _for_task(self.library, lambda: replace(task, nuisance=True), self.keep)


def library_parts(library: Any) -> list[Any]:
    """List what a library mixes: names, functions, candidates, and pairs of a name and a candidate."""
    if isinstance(library, Mapping):
        return list(library.items())
    if not isinstance(library, list | tuple):
        return [library]
    return [part for item in library for part in ([item] if isinstance(item, tuple) else library_parts(item))]


def is_adaptive(library: Any) -> bool:
    """Tell whether a library is, or holds, a name or a function, whose candidates depend on the task."""
    return any(_is_name_or_function(part) for part in library_parts(library))


def _is_name_or_function(part: Any) -> bool:
    return isinstance(part, str) or (callable(part) and not hasattr(part, "fit"))


def _for_task(
    library: Any, task: Callable[[], Task], keep: Callable[[Candidate], bool] | None = None
) -> list[Any]:
    """Replace each name and each function by its candidates."""
    found = []
    for part in library_parts(library):
        if isinstance(part, str):
            named = name_items(_for_task(_published_library(part), task))
            found += [pair for pair in named.items() if keep is None or keep(as_candidate(pair[1]))]
        elif _is_name_or_function(part):
            found += _for_task(part(task()), task, keep)
        else:
            found.append(part)
    return found


def _published_library(name: str) -> Any:
    known = published("superlearner_h.libraries")
    if name not in known:
        raise InputError(f"There is no library {shown(name)}. Choose from {listed(sorted(known))}.")
    return load_published(known[name])


def resolve_library(library: Any, sample: Sample, scoring: Scoring, levels: Levels) -> dict[str, Candidate]:
    """Accept a name, a function of a `Task`, a dict, one candidate, or a list of any of those."""
    library = _for_task(library, cache(lambda: _describe(sample, scoring)))
    candidates = {name: _at_level(as_candidate(item), levels) for name, item in name_items(library).items()}
    for candidate in candidates.values():  # each call refuses a name that it does not know
        sample.features(columns_of(candidate))
        statistics_of(candidate)
    return candidates


def _at_level(candidate: Candidate, levels: Levels) -> Candidate:
    """Name a candidate's level without the user's columns: None, or "subcluster"."""
    if isinstance(candidate, Pooled) or candidate.level is None:
        return candidate
    return copy.copy(candidate).set_params(level="subcluster" if levels.depth(candidate.level) else None)


def name_items(library: Any) -> dict[str, Any]:
    """Give each member of a dict, a list or a lone candidate its name."""
    parts = library_parts(library)
    pairs = [part if isinstance(part, tuple) else (_name(as_candidate(part)), part) for part in parts]
    if not pairs:
        raise InputError("The library is empty. Give it at least one candidate, or use a name such as 'glm'.")
    named: dict[str, Any] = {}
    for stem, item in pairs:
        name, copy = str(stem), 1
        while name in named:
            copy += 1
            name = f"{stem}_{copy}"
        named[name] = item
    return named


def as_candidate(item: Any) -> Candidate:
    """Accept a candidate, or a bare estimator, which is pooled."""
    candidate = item if isinstance(item, ClusterLevel | Pooled) else Pooled(item)
    estimator = candidate.estimator
    if isinstance(estimator, type):
        raise InputError(f"The library holds the class {estimator.__name__}. Write {estimator.__name__}().")
    if _is_name_or_function(estimator):
        raise InputError(
            f"{shown(estimator)} is not a learner: it has no fit method. To add to a named library or a "
            "function's, put both in a list, as in ['default', {'mine': learner}]."
        )
    if not hasattr(estimator, "fit"):
        raise InputError(
            f"{shown(estimator)} is not a learner: it has no fit method. "
            "Use a scikit-learn estimator, alone or inside ClusterLevel or Pooled."
        )
    if any(
        key.rpartition("__")[2] == "known_clusters" and value for key, value in params_of(estimator).items()
    ):
        raise InputError(
            "A candidate is scored on clusters that it has not seen, so known_clusters=True has no place "
            "inside a library. Set it on the outer SuperLearner."
        )
    return candidate


def learner_name(estimator: Any) -> str:
    """Name a learner after its class, as in `random_forest`."""
    if isinstance(estimator, Pipeline):
        return learner_name(estimator.steps[-1][1])
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(estimator).__name__).lower()


def _name(candidate: Candidate) -> str:
    return f"{learner_name(candidate.estimator)}_{level_of(candidate).removeprefix('pooled+')}"
