"""Check a loaded model before any of its indices is used, or any native code sees it."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.svm import SVC, SVR, NuSVC, NuSVR, OneClassSVM

from superlearner_h._data import FORMS, Clusters, Covariates
from superlearner_h._ensemble import read_statistics
from superlearner_h._estimator import Model
from superlearner_h._support import MAX_CLASSES, MAX_ENCODED_COLUMNS, MAX_ROWS, collected_warnings

from .parts import parts_of


def check_model(model: Model, *, try_it: bool) -> None:
    """Raise if the parts do not fit together. `try_it` also predicts an average row, to test shapes."""
    _require(all(column.effects in range(MAX_CLASSES + 1) for column in model.columns), "the effects")
    ensemble, width = model.ensemble, sum(len(column.features) for column in model.columns)
    blend, count = ensemble.blend, len(ensemble.fits)
    _require(width <= MAX_ENCODED_COLUMNS + 2 and np.shape(ensemble.risks) == (count,), "the risks")
    _require(
        blend.level in ("cluster", "individual") and ensemble.fits.keys() <= ensemble.levels.keys(),
        "the levels",
    )
    blends = blend.parts
    row_calibrations = list((model.row_calibrations or {}).values())
    if model.lone_rows is not None:
        blends.append(model.lone_rows.weights)
        row_calibrations.extend((model.lone_rows.row_calibrations or {}).values())
    for weights in blends:
        _require(
            weights.shape == (count,) and weights.min() >= 0 and abs(weights.sum() - 1) < 1e-6, "the weights"
        )
    sizes = {each.name: (len(each.levels or ()), each.effects) for each in model.columns if each.effects}
    _require({name: table.shape for name, table in ensemble.effects.tables.items()} == sizes, "the effects")
    depth = len(blend.parts) - 1
    _require(len(model.small_sizes) in (0, depth), "the clusters' sizes")
    _require(len(model.calibrations) in (0, depth), "the intervals")
    for calibration in model.calibrations:
        _require(
            calibration.scores.ndim == 1 and min(calibration.between, calibration.within) >= 0,
            "the intervals",
        )
    for each in row_calibrations:
        _require(np.isin(each.noise.columns, np.arange(3 + width)).all(), "the intervals")
        _require(each.count > 0 and each.limits.shape == (2,), "the intervals")
        _require(each.scores.shape == each.levels.shape, "the intervals")
        each.noise.sizes(np.zeros((1, len(each.noise.columns))))
    if model.background is not None:
        for column, marginal in zip(model.columns, model.background.marginals, strict=True):
            shape = (1 + depth, len(marginal.shares), len(column.features))
            _require(marginal.tables.shape == shape, "the background rows")
        model.background.rows(1 + depth)
    classes = model.classes.shape if model.classes is not None and len(model.classes) > 2 else None
    for fit in ensemble.fits.values():
        indices = [*fit.design.used, *fit.design.context, *fit.design.subcontext]
        in_range = all(isinstance(index, int) and 0 <= index < width for index in indices)
        _require(in_range and fit.design.fill.shape == (width,), "a candidate's columns")
        _require(
            fit.design.depth in range(depth) and fit.design.form in (None, *FORMS), "a candidate's columns"
        )
        _require(all(level in range(depth) for level, _, _ in fit.design.summaries), "a candidate's columns")
        read_statistics("a candidate", [statistic for _, _, statistic in fit.design.summaries])
        _require(isinstance(fit.first_new_group, int) and 0 <= fit.first_new_group <= MAX_ROWS, "the groups")
        _require(getattr(fit.seen, "shape", None) == classes, "the classes")
        check_parts(fit.model)
        if try_it:
            clusters = Clusters(np.array([2]), np.ones(2), Clusters(np.array([2]), np.ones(2)))
            row = np.floor(fit.design.fill) if fit.design.form else fit.design.fill  # a whole category
            with collected_warnings():
                fit.predict(Covariates.build(model.columns, np.tile(row, (2, 1)), clusters), clusters)


def check_parts(value: Any) -> None:
    """Check each learner inside a value."""
    for part in parts_of(value):
        _check_part(part)


def _check_part(part: Any) -> None:
    """Check one of our learners, or a structure that skops trusts and compiled code indexes."""
    if isinstance(part, type):
        return
    if sparse.issparse(part):
        getattr(part, "check_format", lambda full_check: None)(full_check=True)
    state = getattr(part, "__dict__", {})
    if "n_features_in_" not in state:  # a wrapper also holds the unfitted learner that it copied
        return
    getattr(part, "_check_stored", lambda: None)()
    if "_fit_X" in state:
        rows = state["_fit_X"].shape
        _require(rows == (state.get("n_samples_fit_", rows[0]), state["n_features_in_"]), "the neighbors")
        _require(len(state.get("_y", range(rows[0]))) == rows[0], "the neighbors")
    if isinstance(part, SVC | SVR | NuSVC | NuSVR | OneClassSVM):
        _check_machine(state)


def _check_machine(state: dict[str, Any]) -> None:
    count, sizes = len(state["support_"]), state["_n_support"]
    pairs = (len(sizes) * (len(sizes) - 1) // 2,)
    shapes = (state["_dual_coef_"].shape, state["_intercept_"].shape)
    _require(shapes == ((len(sizes) - 1, count), pairs), "the support vectors")
    _require(sizes.min() >= 0 and sizes.max() <= count, "the support vectors")
    _require(state["_probA"].shape == state["_probB"].shape in ((0,), pairs), "the support vectors")
    if state["kernel"] == "precomputed" or callable(state["kernel"]):
        _require(
            state["support_"].min() >= 0 and state["support_"].max() < state["shape_fit_"][0],
            "the support vectors",
        )
    else:
        _require(state["support_vectors_"].shape == (count, state["n_features_in_"]), "the support vectors")


def _require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} do not fit the rest")
