"""A fitted ensemble as plain values, and back."""

import builtins
from dataclasses import replace
from typing import Any

from superlearner_h._data import Clock, Column
from superlearner_h._ensemble import Blend, Ensemble, FittedCandidate, Inputs, LevelEffects, is_fold_count
from superlearner_h._estimator import (
    Estimator,
    LoneRows,
    Model,
    SuperLearner,
    SuperLearnerClassifier,
    fitted_parts,
    from_parts,
    with_background,
    with_lone_rows,
    with_prior,
    with_row_calibrations,
)
from superlearner_h._inspection import Background, Marginal
from superlearner_h._intervals import Calibration, Noise, RowCalibration
from superlearner_h._known import context_widths

from .kept_rows import row_keepers
from .known_clusters import describe_known, rebuild_forecaster, rebuild_known, rebuild_trends

_MODEL_FIELDS = (
    "names",
    "classes",
    "grouped",
    "notes",
    "row_keepers",
    "outcome",
    "updated",
    "trained",
    "lone_share",
    "small_sizes",
)


def describe(ensemble: Estimator) -> dict[str, Any]:
    """Return all that is saved of a fitted ensemble."""
    model, record = fitted_parts(ensemble)
    if record is not None:
        model = replace(model, row_keepers=row_keepers(model.ensemble, record.table.sample, ensemble.library))
    model = with_row_calibrations(with_prior(model, record), record, for_update=True)
    fitted, background = model.ensemble, with_background(model, record).background
    # Rows cannot come without their groups if those are a column.
    lone = with_lone_rows(model, record).lone_rows if ensemble.cluster is None else None
    params = ensemble.get_params(deep=False) | ({} if is_fold_count(ensemble.cv) else {"cv": None})
    return {
        "classifier": isinstance(ensemble, SuperLearnerClassifier),
        "params": params,
        "background": background and [vars(each) for each in background.marginals],
        "columns": [vars(column) for column in model.columns],
        "calibrations": [vars(calibration) for calibration in model.calibrations],
        "row_calibrations": _describe_rows(model.row_calibrations),
        "lone_rows": lone and (lone.weights, _describe_rows(lone.row_calibrations)),
        "clock": model.clock and vars(model.clock),
        "dates": [vars(clock) for clock in model.dates],
        "level_effects": fitted.effects.tables,
        **describe_known(model),
        **{name: getattr(model, name) for name in _MODEL_FIELDS},
        "fits": {name: vars(fit) | {"design": vars(fit.design)} for name, fit in fitted.fits.items()},
        "blend": vars(fitted.blend),
        "failures": {name: (type(error).__name__, str(error)) for name, error in fitted.failures.items()},
        "ensemble": {name: getattr(fitted, name) for name in ("risks", "levels", "notes", "warnings")},
    }


def rebuild(content: dict[str, Any]) -> Estimator:
    """Undo `describe`."""
    fits = {
        name: FittedCandidate(**fit | {"design": Inputs(**fit["design"])})
        for name, fit in content["fits"].items()
    }
    failures = {name: _exception(*failure) for name, failure in content["failures"].items()}
    blend, effects = Blend(**content["blend"]), LevelEffects(content["level_effects"])
    ensemble = Ensemble(fits=fits, blend=blend, failures=failures, effects=effects, **content["ensemble"])
    width = len(ensemble.fill)
    prior, known = rebuild_known(content, width, context_widths(ensemble))
    lone = content["lone_rows"]
    model = Model(
        ensemble,
        columns=tuple(Column(**column) for column in content["columns"]),
        calibrations=[Calibration(**calibration) for calibration in content["calibrations"]],
        prior=prior,
        known=known,
        row_calibrations=_rebuild_rows(content["row_calibrations"]),
        lone_rows=lone and LoneRows(lone[0], _rebuild_rows(lone[1])),
        clock=content["clock"] and Clock(**content["clock"]),
        background=None
        if content["background"] is None
        else Background([Marginal(**each) for each in content["background"]]),
        dates=tuple(Clock(**clock) for clock in content["dates"]),
        forecaster=rebuild_forecaster(content["forecaster"], known, width),
        trends=rebuild_trends(content["trends"], known, width),
        **{name: content[name] for name in _MODEL_FIELDS},
    )
    kind = SuperLearnerClassifier if content["classifier"] else SuperLearner
    return from_parts(kind(**content["params"]), model, None)


def _describe_rows(calibrations: dict[str, RowCalibration] | None) -> dict[str, Any]:
    return {
        kind: vars(calibration) | {"noise": vars(calibration.noise)}
        for kind, calibration in (calibrations or {}).items()
    }


def _rebuild_rows(described: dict[str, Any]) -> dict[str, RowCalibration]:
    return {
        kind: RowCalibration(**fields | {"noise": Noise(**fields["noise"])})
        for kind, fields in described.items()
    }


def _exception(kind: str, message: str) -> Exception:
    known = getattr(builtins, kind, None)
    if (
        isinstance(known, type)
        and issubclass(known, Exception)
        and not issubclass(known, UnicodeError | ExceptionGroup)
    ):
        return known(message)
    return RuntimeError(f"{kind}: {message}")
