"""One model of the exposure, fitted and jackknifed, and the estimates and tests that it gives."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg, stats

from superlearner_h._data import Array
from tmle._inference import (
    Contrast,
    Estimate,
    Inference,
    InferenceSettings,
    hotelling_test,
    offered_kinds,
    table_contrasts,
)
from tmle._notes import Note
from tmle._results import F_TEST

from .cells import Cells
from .gls import Fit, Panel, fit_reml, inner
from .jackknife import Jackknife

_VARIANCE = "leave-one-cluster-out jackknife, with the working covariance held"


class Model:
    """The K `columns` of the exposure, J × T × K, beside any `confounders` and an ensemble's `prediction`.

    A prediction from other clusters gets a negative slope only by fitting noise, and is then left out. Each
    effect's means are over the periods that `standard` marks, which by default are its column's own. The
    columns of a `withdrawn` exposure mark its absence, so its effects are their coefficients' negatives.
    """

    def __init__(
        self,
        panel: Panel,
        columns: Array,
        confounders: Array,
        prediction: Array,
        standard: Array | None = None,
        *,
        withdrawn: bool = False,
    ) -> None:
        self.panel, self.columns = panel, columns * 1.0
        self.withdrawn = withdrawn
        self.standard = self.columns if standard is None else standard
        self.fit: Fit = fit_reml(panel, np.concatenate([self.columns, confounders, prediction], axis=2))
        self.is_adjusted = bool(prediction.shape[2]) and self.fit.coefficients[-1] > 0
        if prediction.shape[2] and not self.is_adjusted:
            self.fit = fit_reml(panel, np.concatenate([self.columns, confounders], axis=2))
        self.jackknife, self.estimable = (
            Jackknife(self.fit),
            np.flatnonzero(self.fit.estimable[: columns.shape[2]]),
        )

    def each(self) -> Array:
        """Coefficients × the estimable columns: the contrasts that pick them."""
        return np.eye(len(self.fit.coefficients))[:, self.estimable]

    def estimate(self, contrasts: Array, names: Sequence[Hashable], units: pd.Index) -> Estimate:
        """Estimate the coefficients × `contrasts`."""
        found = self.jackknife
        values, df = self.fit.coefficients @ contrasts, partial(found.df, contrasts)
        estimate = Estimate(
            names, values, units, found.influence @ contrasts, found.deviations @ contrasts, df
        )
        return estimate.with_errors(np.sqrt(np.sum(contrasts * (found.covariance @ contrasts), axis=0)))

    def test(self, contrasts: Array) -> pd.Series:
        """Test that they are all zero, by Hotelling's T² at the harmonic mean of their degrees of freedom."""
        found = self.jackknife
        uncorrelated = linalg.inv(linalg.sqrtm(contrasts.T @ self.fit.inverse @ contrasts)).real
        df = stats.hmean([found.df(contrasts, each) for each in uncorrelated])
        values, covariance = self.fit.coefficients @ contrasts, contrasts.T @ found.covariance @ contrasts
        return pd.Series(hotelling_test(values, covariance, df), F_TEST, name="F test")

    def inference(
        self, cells: Cells, contrasts: Array, keys: Sequence[Hashable], settings: InferenceSettings
    ) -> Inference:
        """Give the table a comparison for each effect. The last one's are the arms' means."""
        design, effects = cells.design, self.estimate(contrasts, keys, cells.design.units)
        weights = cells.in_periods_of(self.standard, self.panel.seen) @ contrasts[: self.columns.shape[2]]
        joint = self._with_control_means(effects, weights)
        if self.withdrawn:
            joint = joint.transform(_from_exposed, joint.names)
        means = joint.transform(partial(_arm_means, len(keys) - 1), design.arms.names)
        rows = table_contrasts(design.arms, offered_kinds(design.scale))
        places = {replace(row, key=key): place for place, key in enumerate(keys) for row in rows}
        has_events = [
            design.scale.low + design.scale.span * each.mean() for each in design.data.observed_outcomes
        ]
        defined = [
            each
            for each, place in places.items()
            if not each.is_ratio or _in_range(each, np.array([_arm_means(place, joint.values), has_events]))
        ]
        text = "A ratio is undefined where an arm has no events, or where its estimated mean is out of range."
        table = joint.transform(partial(_evaluate, [(each, places[each]) for each in defined]), defined)
        notes = [Note(text)] * (len(defined) < len(places))
        return Inference(settings, means, table, list(places), True, _VARIANCE, notes)

    def _with_control_means(self, effects: Estimate, weights: Array) -> Estimate:
        """Append each effect's mean of the outcomes less their fitted effects, under J × T × Q weights."""
        count, fitted, seen = len(effects.units), slice(self.columns.shape[2]), self.panel.seen[..., None]
        unexposed = (self.panel.outcome - self.columns @ self.fit.coefficients[fitted])[..., None] * seen
        by_period = (weights * unexposed).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
        own, shares = (weights * (unexposed - by_period)).sum(axis=1), inner(self.columns, weights)
        influence = count * own - self.jackknife.influence[:, fitted] @ shares
        deviations = own * np.sqrt(count / (count - 1)) - self.jackknife.deviations[:, fitted] @ shares
        return Estimate(
            [*effects.names, *effects.names],
            np.append(effects.values, inner(unexposed, weights)),
            effects.units,
            np.column_stack([effects.influence, influence]),
            np.column_stack([effects.deviations, deviations]),
            partial(_df_of_effects, effects),
        )


def _df_of_effects(effects: Estimate, contrast: Array) -> float:
    own = contrast[: len(effects.values)]
    return effects.df(own) if own.any() else len(effects.units) - 1


def _from_exposed(values: Array) -> Array:
    """Turn the changes on withdrawal and the exposed means into the effects and the control means."""
    changes, exposed = np.split(values, 2, axis=-1)
    return np.concatenate([-changes, exposed + changes], axis=-1)


def _arm_means(place: int, values: Array) -> Array:
    effect, control = values[..., place], values[..., place + values.shape[-1] // 2]
    return np.stack([control + effect, control], axis=-1)


def _in_range(contrast: Contrast, means: Array) -> bool:
    return bool(np.isfinite(contrast.value(means)).all())


def _evaluate(rows: list[tuple[Contrast, int]], values: Array) -> Array:
    return np.stack([each.value(_arm_means(place, values)) for each, place in rows], axis=-1)
