"""Save and load a fitted ensemble. The format is described in the manual."""

import io
import json
import os
import zipfile
from collections.abc import Iterator
from typing import Any

from sklearn.pipeline import Pipeline

from superlearner_h._ensemble import LevelEffects
from superlearner_h._estimator import Estimator, SuperLearner, SuperLearnerClassifier, fitted_parts
from superlearner_h._support import (
    MAX_UNPACKED_BYTES,
    InputError,
    counted,
    listed,
    shown,
    versions,
    warn,
    write_atomically,
)

from .archive import Reader, Writer
from .checks import check_parts
from .content import describe
from .migration import FORMAT_VERSION, has_row_store
from .parts import parts_of

FORMAT = "superlearner-h model"


def save(ensemble: SuperLearner | SuperLearnerClassifier | Pipeline, path: str | os.PathLike[str]) -> None:
    """Write a fitted ensemble, or a pipeline that ends in one, to one file, whole or not at all.

    The file holds no training rows, so `cv_predictions_`, `folds_` and your own fold labels are not in
    it. A learner that has to keep rows, such as a support vector machine, draws a warning, and
    so do known clusters, whose ids and effects it holds.
    """
    steps, last = _taken_apart(ensemble)
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "versions": versions()}
        content = describe(last)
        encoded = Writer(archive).encode(content | {"steps": steps})
        archive.writestr("manifest.json", json.dumps(manifest | {"content": encoded}))
        if _unpacked_size(archive) > MAX_UNPACKED_BYTES:
            raise InputError("The model is past the limit of 1 GiB. Use smaller learners, or pickle.")
    write_atomically(path, stream.getvalue())
    for message in _disclosures(os.fspath(path), content["row_keepers"], last, steps):
        warn(f"{message} Protect it like the data.")


def _taken_apart(given: Any) -> tuple[list[tuple[str, Any]] | None, Estimator]:
    """Return a pipeline's steps, with None in the place of its ensemble, and the ensemble."""
    if isinstance(given, Estimator):
        return None, given
    if isinstance(given, Pipeline) and isinstance(given[-1], Estimator):
        return [*given.steps[:-1], (given.steps[-1][0], None)], given[-1]
    remedy = "For a search, save its best_estimator_." if hasattr(given, "best_estimator_") else "Use pickle."
    raise InputError(
        "save takes a SuperLearner, a SuperLearnerClassifier, or a pipeline that ends in one, and this is a "
        f"{type(given).__name__}. {remedy}"
    )


def _disclosures(name: str, keepers: tuple[str, ...], ensemble: Estimator, steps: Any) -> Iterator[str]:
    """Say what the file gives away of the training data."""
    model = fitted_parts(ensemble)[0]
    rows = [f"The step {shown(each)}" for each, step in steps or [] if has_row_store(step)]
    for keeper in [*rows, *keepers]:
        yield f"{keeper} keeps training rows, so {name} holds some."
    effects = [part for part in parts_of(model.ensemble) if isinstance(part, LevelEffects)]
    if columns := list(dict.fromkeys(name for each in effects for name in each.tables)):
        yield (
            f"{name} holds every category of {listed(columns)} with its effect on the outcome, however few "
            "rows have it."
        )
    if model.known is not None:
        clusters = counted(len(model.known.ids[0]), "known cluster")
        histories = ", and their outcomes at each time" if model.forecaster else ""
        yield (
            f"{name} holds the ids and effects of {clusters}, with their mean outcomes and "
            f"covariates{histories}."
        )


def _unpacked_size(archive: zipfile.ZipFile) -> int:
    return sum(member.file_size for member in archive.infolist())


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> Any:
    """Read the ensemble, or the pipeline, that `save` wrote, with this or any earlier release.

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
            reader = Reader(archive, trusted, manifest["format_version"])
            content = reader.decode(manifest["content"])
            ensemble = reader.ensemble(content)
            if (steps := content.get("steps")) is None:
                return ensemble
            check_parts(steps)
            return Pipeline([*steps[:-1], (steps[-1][0], ensemble)])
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
