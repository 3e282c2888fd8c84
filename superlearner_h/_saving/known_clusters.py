"""What a model knows of clusters, as plain values, and back with its shapes checked."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._estimator import Model
from superlearner_h._forecasting import MEMBERS, Forecaster, Process, Scale, Series
from superlearner_h._known import (
    Basis,
    ClassPrior,
    Context,
    Curves,
    Evidence,
    Known,
    KnownClasses,
    Prior,
    Trends,
)
from superlearner_h._support import label


def describe_known(model: Model) -> dict[str, Any]:
    """Return the content under the keys `prior`, `known`, `trends` and `forecaster`."""
    prior, known, forecaster = model.prior, model.known, model.forecaster
    return {
        "prior": prior and _describe_prior(prior),
        "known": known and _describe(known),
        "trends": model.trends and _fields(model.trends),
        "forecaster": forecaster
        and _fields(forecaster)
        | {
            "series": _fields(forecaster.series),
            "scale": forecaster.scale.unit,
            "processes": list(map(_fields, forecaster.processes)),
        },
    }


def _describe_prior(prior: Prior | ClassPrior) -> dict[str, Any]:
    inner = {"basis": _fields(prior.basis)} if isinstance(prior, Prior) else {"curves": _fields(prior.curves)}
    return _fields(prior) | inner


def _describe(known: Known | KnownClasses) -> dict[str, Any]:
    ids = [
        [[name, _plain(each.get_level_values(part))] for part, name in enumerate(each.names)]
        for each in known.ids
    ]
    if isinstance(known, Known):
        return {"ids": ids, "context": _fields(known.context), "evidence": _fields(known.evidence)}
    return {name: value for name, value in _fields(known).items() if name != "prior"} | {"ids": ids}


def rebuild_known(
    content: dict[str, Any], width: int, widths: list[int]
) -> tuple[Prior | ClassPrior | None, Known | KnownClasses | None]:
    """Undo `describe_known`, for a model of `width` encoded columns, and each level's `context_widths`."""
    depth = len(widths)
    if content["prior"] is None:
        return None, None
    if np.size(content["classes"]) > 2:
        return _rebuild_classes(content, width, widths)
    basis = Basis(**content["prior"]["basis"])
    prior, terms = Prior(**content["prior"] | {"basis": basis}), len(basis.knots)
    by_term = (basis.sources, basis.waves, basis.centers, basis.spreads, prior.scales)
    _require(
        all(each.shape == (terms,) for each in by_term)
        and -2 <= basis.sources.min() <= basis.sources.max() < width
    )
    _require(all(len(each) == 2 and each.size for each in basis.knots[1:]) and prior.scores.size)
    if (stored := content["known"]) is None:
        return prior, None
    ids = [_index(parts) for parts in stored["ids"]]
    context, evidence = Context(**stored["context"]), Evidence(**stored["evidence"])
    clusters, finest = len(ids[0]), len(ids[-1])
    _require(
        len(ids) == depth
        and [each.shape for each in context.means] == list(zip(map(len, ids), widths, strict=True))
    )
    singles = (context.owners, context.totals, context.outcomes, context.corrections, evidence.sums)
    _require(all(each.shape == (finest,) for each in singles) and context.blends.shape == (finest, depth + 1))
    shapes = (evidence.grams.shape, evidence.scores.shape, evidence.crosses.shape)
    _require(shapes == ((clusters, terms, terms), (clusters, terms), (finest, terms)))
    _require(np.array_equal(context.owners, evidence.owners) and all(each.is_unique for each in ids))
    _require(np.array_equal(np.unique(context.owners), np.arange(clusters)))
    return prior, Known(prior, ids, context, evidence)


def _rebuild_classes(
    content: dict[str, Any], width: int, widths: list[int]
) -> tuple[ClassPrior, KnownClasses | None]:
    depth = len(widths)
    curves = Curves(**content["prior"]["curves"])
    prior, count = ClassPrior(**content["prior"] | {"curves": curves}), len(content["classes"])
    _require(np.isin(curves.features, np.arange(width)).all() and len(curves.knots) == len(curves.features))
    _require(prior.variances.shape == (depth, 2) and prior.shares.shape == (count,))
    if (stored := content["known"]) is None:
        return prior, None
    ids = [_index(parts) for parts in stored["ids"]]
    known = KnownClasses(prior, **stored | {"ids": ids})
    _require(
        len(ids) == depth
        and [each.shape for each in known.means] == list(zip(map(len, ids), widths, strict=True))
    )
    shapes = {each.shape for each in (known.observed, known.expected, known.memorized)}
    _require(shapes == {(len(ids[-1]), count)} and known.owners.shape == (len(ids[-1]),))
    _require(known.by_part.shape == (len(ids[-1]), 2, len(curves.features), 3, count))
    _require(np.array_equal(np.unique(known.owners), np.arange(len(ids[0]))))
    _require(all(each.is_unique for each in ids))
    return prior, known


def rebuild_trends(
    stored: dict[str, Any] | None, known: Known | KnownClasses | None, width: int
) -> Trends | None:
    """Undo `describe_known` for the trending columns."""
    if stored is None:
        return None
    trends, clusters = Trends(**stored), len(known.ids[0]) if known else 0
    shape = (clusters, len(trends.features))
    _require(
        trends.lowest.shape == trends.highest.shape == shape == (*trends.sizes.shape, *trends.stepped.shape)
    )
    _require(np.isin(trends.features, np.arange(width)).all())
    return trends


def rebuild_forecaster(
    stored: dict[str, Any] | None, known: Known | KnownClasses | None, width: int
) -> Forecaster | None:
    """Undo `describe_known` for the histories."""
    if stored is None:
        return None
    series, processes = Series(**stored["series"]), [Process(**each) for each in stored["processes"]]
    forecaster = replace(
        Forecaster(**stored), scale=Scale(stored["scale"]), series=series, processes=processes
    )
    _require(known and np.array_equal(np.unique(series.owners), np.arange(len(known.ids[-1]))))
    _require(
        series.owners.shape == series.times.shape == series.precisions.shape
        and (np.diff(series.owners) >= 0).all()
    )
    _require(
        series.values.shape == (len(series.times), 1 + len(processes)) and forecaster.feature in range(width)
    )
    _require(forecaster.weights.shape == (len(MEMBERS),) == (len(processes) + 2,))
    return forecaster


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def _plain(ids: pd.Index) -> Any:
    """An id that is no number, date or text is matched by its label."""
    if isinstance(ids.dtype, np.dtype) and ids.dtype != object:
        return ids.to_numpy()
    return [each if type(each) in (str, int, float, bool) else _text(each) for each in ids.tolist()]


def _text(value: Any) -> str:
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else label(value)


def _index(parts: list[list[Any]]) -> pd.Index:
    levels = [pd.Index(values, name=name) for name, values in parts]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _require(condition: Any) -> None:
    if not condition:
        raise ValueError("the known clusters do not fit the rest")
