"""The settings of an ensemble: as scikit-learn's parameters, and checked against the data."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, is_classifier

from superlearner_h._data import Grouping, Sample
from superlearner_h._ensemble import Levels, Plan, Scoring, as_seed, is_for_rates, quantile_of
from superlearner_h._support import InputError


class WithLibrary(BaseEstimator):
    """An estimator whose parameters reach into the candidates of its `library`."""

    library: Any

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters. Those of a dict's candidates are named `library__<name>__...`."""
        params = dict(super().get_params(deep))
        if deep and isinstance(self.library, Mapping):
            for name, candidate in self.library.items():
                params[f"library__{name}"] = candidate
                inner = candidate.get_params() if hasattr(candidate, "get_params") else {}
                params |= {f"library__{name}__{key}": value for key, value in inner.items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, such as `library__forest__estimator__max_depth`."""
        self.library = params.pop("library", self.library)
        if isinstance(self.library, Mapping):
            for key in sorted((key for key in params if key.startswith("library__")), key=len):
                path = key.removeprefix("library__")
                name = next((name for name in self.library if f"{path}__".startswith(f"{name}__")), None)
                if name is None:
                    raise InputError(f"Invalid parameter {key!r}: the library has {list(self.library)}.")
                if path == name:
                    self.library = {**self.library, name: params.pop(key)}
                else:
                    self.library[name].set_params(**{path.removeprefix(f"{name}__"): params.pop(key)})
        super().set_params(**params)
        return self


def plan_of(settings: Any, sample: Sample) -> Plan:
    """Check an estimator's settings against the data."""
    if not isinstance(settings.known_clusters, bool | np.bool_):
        raise InputError("known_clusters must be True or False. To name the clusters' column, use cluster=.")
    if settings.time is not None and not settings.known_clusters:
        raise InputError(
            "time is for forecasting later rows of known clusters, so it needs known_clusters=True. For new "
            "clusters, leave time= out: the column is a covariate all the same."
        )
    if settings.time is not None and sample.has_shares:
        raise InputError(
            "time forecasts a quantity or two classes. For more classes, leave time= out: the column is a "
            "covariate all the same, and known_clusters=True uses each cluster's earlier rows."
        )
    return Plan.read(
        settings.library,
        scoring_of(settings),
        sample,
        Levels(settings.cluster, settings.subcluster),
        as_seed(settings.random_state),
        settings.n_jobs,
    )


def scoring_of(settings: Any) -> Scoring:
    """Check an estimator's loss and metalearner."""
    scoring = Scoring.read(settings.loss, settings.loss_level, settings.metalearner)
    if is_classifier(settings) and (is_for_rates(scoring.loss) or quantile_of(scoring.loss) is not None):
        raise InputError(
            "This loss does not score the probabilities of classes. Use 'squared_error', which is the Brier "
            "score, or 'log_loss'."
        )
    return scoring


def grouping_of(settings: Any, groups: Any, sample_weight: Any) -> Grouping:
    """Say where the clusters and weights of a call's rows are."""
    return Grouping(settings.cluster, settings.subcluster, groups, sample_weight, settings.time)
