"""One model of the exposure, fitted and jackknifed, and the estimates and tests that it gives."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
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
    outcome_range,
    pooled_estimate,
    table_contrasts,
)
from tmle._notes import Note
from tmle._results import F_TEST

from .cells import Cells
from .dropout import Correction, Dropout
from .gls import Fit, Panel, inner
from .jackknife import Jackknife, Linearized
from .reml import fit_reml

_VARIANCE = "leave-one-cluster-out jackknife, with the working covariance held"


@dataclass(frozen=True, eq=False)
class Inputs:
    """A panel, with J × T × columns of any `confounders` and of an ensemble's `prediction`.

    There is `dropout` if the fit needs a correction for it.
    """

    panel: Panel
    confounders: Array
    prediction: Array
    dropout: Dropout | None

    def keep(self, cells: Array) -> "Inputs":
        """Keep the marked cluster-periods."""
        dropout = None if self.dropout is None else self.dropout.keep(cells)
        return replace(self, panel=self.panel.keep(cells), dropout=dropout)


class Regression:
    """The fit of the K `columns` of the exposure, J × T × K, to one set of inputs. Contrasts are K × Q.

    A prediction from other clusters gets a negative slope only by fitting noise, and is then left out.

    If cluster-periods are missing at random, the fit is unbiased only under the right covariance. So where
    some were lost, the clusters may have `random_slopes`.
    """

    def __init__(self, inputs: Inputs, columns: Array, *, random_slopes: bool) -> None:
        self.panel, self.columns = inputs.panel, columns
        unadjusted = np.concatenate([columns, inputs.confounders], axis=2)
        regressors = np.concatenate([unadjusted, inputs.prediction], axis=2)
        has_losses = inputs.dropout is not None and not self.panel.seen.all()
        exposed = columns.sum(axis=2) if random_slopes and has_losses else None
        self.fit: Fit = fit_reml(self.panel, regressors, exposed)
        self.is_adjusted = bool(inputs.prediction.shape[2]) and self.fit.coefficients[-1] > 0
        if inputs.prediction.shape[2] and not self.is_adjusted:
            regressors = unadjusted
            self.fit = fit_reml(self.panel, regressors, exposed)
        self.jackknife = Jackknife(self.fit)
        self.coefficients = self.jackknife.coefficients
        self.correction = None
        if inputs.dropout is not None:
            self.correction = Correction(self.fit, regressors, columns.shape[2], inputs.dropout)
            self.coefficients += self.correction.change
        self.covariance = (
            self.coefficients.deviations.T @ self.coefficients.deviations + self.jackknife.unchecked
        )

    def _padded(self, contrasts: Array) -> Array:
        return np.pad(contrasts, [(0, len(self.fit.coefficients) - len(contrasts)), (0, 0)])

    def estimate(self, contrasts: Array, names: Sequence[Hashable], units: pd.Index) -> Estimate:
        """Estimate the contrasts."""
        contrasts = self._padded(contrasts)
        found = self.coefficients @ contrasts
        df = partial(self.jackknife.df, contrasts)
        estimate = Estimate(names, found.values, units, found.influence, found.deviations, df)
        return estimate.with_errors(np.sqrt(np.sum(contrasts * (self.covariance @ contrasts), axis=0)))

    def moments(self, contrasts: Array) -> tuple[Array, Array]:
        """Return the contrasts' values and their covariance."""
        contrasts = self._padded(contrasts)
        return self.coefficients.values @ contrasts, contrasts.T @ self.covariance @ contrasts

    def joint_df(self, contrasts: Array) -> float:
        """Return the harmonic mean of the degrees of freedom of uncorrelated mixtures of the contrasts."""
        contrasts = self._padded(contrasts)
        uncorrelated = linalg.inv(linalg.sqrtm(contrasts.T @ self.fit.inverse @ contrasts)).real
        return float(stats.hmean([self.jackknife.df(contrasts, mixture) for mixture in uncorrelated]))

    def with_control_means(self, effects: Estimate, weigh: Callable[[Array], Array]) -> Estimate:
        """Append each effect's mean of the outcomes less their fitted effects.

        `weigh` gives the marked cluster-periods their J × T × Q weights.
        """
        weights = weigh(self.panel.seen)
        fitted = self.columns @ self.coefficients.values[: self.columns.shape[2]]
        means = _weighted_means(self.panel.outcome - fitted, weights)
        shares = self._padded(inner(self.columns, weights))
        means -= (self.coefficients @ shares).errors_only()
        if self.correction is not None:
            correction = self.correction
            means += _expected_means(correction, correction.everyone, weigh(correction.present))
            means -= _expected_means(correction, correction.stayed, weights)
        return Estimate(
            [*effects.names, *effects.names],
            np.append(effects.values, means.values),
            effects.units,
            np.column_stack([effects.influence, means.influence]),
            np.column_stack([effects.deviations, means.deviations]),
            partial(_df_of_effects, effects),
        )


class Model:
    """A `Regression` on each imputation of the covariates, pooled by Rubin's rules. Usually there is one.

    Each effect's means are over the periods that `standard` marks, which by default are its column's own. The
    columns of a `withdrawn` exposure mark its absence, so its effects are their coefficients' negatives.
    """

    def __init__(
        self,
        inputs: Sequence[Inputs],
        columns: Array,
        standard: Array | None = None,
        *,
        withdrawn: bool = False,
        random_slopes: bool = False,
    ) -> None:
        self.columns = columns * 1.0
        self.standard = self.columns if standard is None else standard
        self.withdrawn = withdrawn
        self.parts = [Regression(imputed, self.columns, random_slopes=random_slopes) for imputed in inputs]
        self.first = self.parts[0]
        is_estimable = np.all([part.fit.estimable[: columns.shape[2]] for part in self.parts], axis=0)
        self.estimable = np.flatnonzero(is_estimable)

    def each(self) -> Array:
        """Columns × the estimable ones: the contrasts that pick them."""
        return np.eye(self.columns.shape[2])[:, self.estimable]

    def estimate(self, contrasts: Array, names: Sequence[Hashable], units: pd.Index) -> Estimate:
        """Estimate the columns × `contrasts`."""
        return _pooled([part.estimate(contrasts, names, units) for part in self.parts])

    def test(self, contrasts: Array) -> pd.Series:
        """Test that they are all zero, by Hotelling's T²."""
        values, covariances = map(
            np.array, zip(*(part.moments(contrasts) for part in self.parts), strict=True)
        )
        covariance = covariances.mean(axis=0)
        if len(values) > 1:
            covariance += (1 + 1 / len(values)) * np.cov(values, rowvar=False)
        test = hotelling_test(values.mean(axis=0), covariance, self.first.joint_df(contrasts))
        return pd.Series(test, F_TEST, name="F test")

    def inference(
        self, cells: Cells, contrasts: Array, keys: Sequence[Hashable], settings: InferenceSettings
    ) -> Inference:
        """Give the table a comparison for each effect. The last one's are the arms' means."""
        design = cells.design

        def weigh(marked: Array) -> Array:
            return cells.in_periods_of(self.standard, marked) @ contrasts

        joint = _pooled(
            [
                part.with_control_means(part.estimate(contrasts, keys, design.units), weigh)
                for part in self.parts
            ]
        )
        if self.withdrawn:
            joint = joint.transform(_from_exposed, joint.names)
        means = joint.transform(partial(_arm_means, len(keys) - 1), design.arms.names)
        rows = table_contrasts(design.arms, offered_kinds(design.scale), outcome_range(design))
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


def _weighted_means(values: Array, weights: Array) -> Linearized:
    """Average J × T `values` under J × T × Q `weights`. The periods' shares are taken as fixed."""
    count = len(values)
    values = values[..., None]
    by_period = (weights * values).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    own = (weights * (values - by_period)).sum(axis=1)
    return Linearized(inner(values, weights)[0], count * own, own * np.sqrt(count / (count - 1)))


def _expected_means(correction: Correction, terms: Array, weights: Array) -> Linearized:
    """Average what the `terms` predict, and count the error of their slopes."""
    through_slopes = correction.slopes @ inner(terms, weights)
    return _weighted_means(correction.expected(terms), weights) + through_slopes.errors_only()


def _pooled(parts: list[Estimate]) -> Estimate:
    if len(parts) == 1:
        return parts[0]
    return pooled_estimate(parts, np.array([part.values for part in parts]))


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
