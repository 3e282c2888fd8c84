"""Save and load a fitted ensemble. The format is described in the manual."""

import builtins
import io
import json
import os
import zipfile
from dataclasses import replace
from typing import Any

from superlearner_h._data import Clock, Column
from superlearner_h._ensemble import Blend, Ensemble, FittedCandidate, Inputs, LevelEffects, is_fold_count
from superlearner_h._estimator import (
    Calibration,
    Model,
    SuperLearner,
    fitted_parts,
    from_parts,
    with_prior,
    with_row_calibrations,
)
from superlearner_h._intervals import Noise, RowCalibration
from superlearner_h._support import (
    MAX_UNPACKED_BYTES,
    InputError,
    counted,
    listed,
    versions,
    warn,
    write_atomically,
)

from .archive import Reader, Writer
from .checks import check_model
from .kept_rows import row_keepers
from .known_clusters import describe_known, rebuild_forecaster, rebuild_known, rebuild_trends
from .migration import upgraded

FORMAT, FORMAT_VERSION = "superlearner-h model", 5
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
)


def save(ensemble: SuperLearner, path: str | os.PathLike[str]) -> None:
    """Write a fitted ensemble to one file, whole or not at all.

    The file holds no training rows, so `cv_predictions_`, `folds_` and your own fold labels are not in
    it. A learner that has to keep rows, such as a support vector machine, draws a warning, and
    so do known clusters, whose ids and effects it holds.
    """
    model, record = fitted_parts(ensemble)
    if record is not None:
        model = replace(model, row_keepers=row_keepers(model.ensemble, record.table.sample, ensemble.library))
    model = with_row_calibrations(with_prior(model, record), record, for_update=True)
    fitted = model.ensemble
    params = ensemble.get_params(deep=False) | ({} if is_fold_count(ensemble.cv) else {"cv": None})
    content = {
        "params": params,
        "columns": [vars(column) for column in model.columns],
        "calibrations": [vars(calibration) for calibration in model.calibrations],
        "row_calibrations": {
            kind: vars(each) | {"noise": vars(each.noise)}
            for kind, each in (model.row_calibrations or {}).items()
        },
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
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "versions": versions()}
        archive.writestr("manifest.json", json.dumps(manifest | {"content": Writer(archive).encode(content)}))
        if _unpacked_size(archive) > MAX_UNPACKED_BYTES:
            raise InputError("The model is past the limit of 1 GiB. Use smaller learners, or pickle.")
    write_atomically(path, stream.getvalue())
    for keeper in model.row_keepers:
        warn(f"{keeper} keeps training rows, so {os.fspath(path)} holds some. Protect it like the data.")
    if names := list(fitted.effects.tables):
        warn(
            f"{os.fspath(path)} holds every category of {listed(names)} with its effect on the outcome, "
            "however few rows have it. Protect it like the data."
        )
    if model.known is not None:
        clusters = counted(len(model.known.ids[0]), "known cluster")
        histories = ", and their outcomes at each time" if model.forecaster else ""
        warn(
            f"{os.fspath(path)} holds the ids and effects of {clusters}, with their mean outcomes and "
            f"covariates{histories}. Protect it like the data."
        )


def _unpacked_size(archive: zipfile.ZipFile) -> int:
    return sum(member.file_size for member in archive.infolist())


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> SuperLearner:
    """Read an ensemble that `save` wrote, with this or any earlier release.

    Args:
        path: The file.
        trusted: Allow classes and functions that are not known to be safe, such as your own learner's.
            Loading then imports and runs their code.
    """
    name = os.fspath(path)
    try:
        stream = open(name, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}. Check the path.") from error
    try:
        with stream, zipfile.ZipFile(stream) as archive:
            if _unpacked_size(archive) > MAX_UNPACKED_BYTES:
                raise InputError(f"{name} is past the limit of 1 GiB unpacked, so save() did not write it.")
            manifest = json.loads(archive.read("manifest.json"))
            foreign = any(member.endswith(".skops") for member in archive.namelist())
            _check_manifest(name, manifest, foreign)
            content = Reader(archive, trusted).decode(manifest["content"])
            ensemble = _rebuild(upgraded(content, manifest["format_version"]))
            check_model(fitted_parts(ensemble)[0], try_it=not foreign)
            return ensemble
    except InputError:
        raise
    except Exception as error:  # damage can surface anywhere
        raise InputError(
            f"{name} is not a superlearner-h model, or is truncated or damaged ({type(error).__name__}: "
            f"{error}). Copy or save it again."
        ) from error


def _check_manifest(name: str, manifest: dict[str, Any], foreign: bool) -> None:
    if manifest["format"] != FORMAT:
        raise ValueError("unknown format")
    if manifest["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {manifest['format_version']}, from a newer release; this one reads "
            f"up to version {FORMAT_VERSION}. Upgrade superlearner-h."
        )
    then, now = manifest["versions"].get("scikit-learn"), versions()["scikit-learn"]
    if foreign and then != now:
        warn(
            f"{name} holds other packages' learners, saved with scikit-learn {then}. Under {now} they may "
            "predict differently."
        )


def _rebuild(content: dict[str, Any]) -> SuperLearner:
    fits = {
        name: FittedCandidate(Inputs(**fit["design"]), fit["model"], fit["probabilities"])
        for name, fit in content["fits"].items()
    }
    failures = {name: _exception(*failure) for name, failure in content["failures"].items()}
    blend, effects = Blend(**content["blend"]), LevelEffects(content["level_effects"])
    ensemble = Ensemble(fits=fits, blend=blend, failures=failures, effects=effects, **content["ensemble"])
    width = len(ensemble.fill)
    prior, known = rebuild_known(content, width, len(ensemble.blend.parts) - 1)
    model = Model(
        ensemble,
        columns=tuple(Column(**column) for column in content["columns"]),
        calibrations=[Calibration(**calibration) for calibration in content["calibrations"]],
        prior=prior,
        known=known,
        row_calibrations={
            kind: RowCalibration(**each | {"noise": Noise(**each["noise"])})
            for kind, each in content["row_calibrations"].items()
        },
        clock=content["clock"] and Clock(**content["clock"]),
        dates=tuple(Clock(**clock) for clock in content["dates"]),
        forecaster=rebuild_forecaster(content["forecaster"], known, width),
        trends=rebuild_trends(content["trends"], known, width),
        **{name: content[name] for name in _MODEL_FIELDS},
    )
    return from_parts(SuperLearner(**content["params"]), model, None)


def _exception(kind: str, message: str) -> Exception:
    known = getattr(builtins, kind, None)
    if (
        isinstance(known, type)
        and issubclass(known, Exception)
        and not issubclass(known, UnicodeError | ExceptionGroup)
    ):
        return known(message)
    return RuntimeError(f"{kind}: {message}")
