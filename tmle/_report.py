"""The HTML report, and the tables that a notebook shows. The templates escape all text."""

import base64
import hashlib
import io
import os
import platform
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from sklearn.base import BaseEstimator

from superlearner_h._files import write_atomically
from superlearner_h._lazy import require
from superlearner_h._plots import height_for
from superlearner_h._saving import versions
from superlearner_h._text import grouped_by_value, number
from tmle import _prose
from tmle._plots import MOST_COVARIATES, with_unadjusted
from tmle._printing import arm_rows, candidate_tables, describe_adjustment, describe_inference, effect_rows
from tmle._result import Result

if TYPE_CHECKING:
    from tmle._subgroups import SubgroupEffects


@cache
def _templates() -> Environment:
    return Environment(
        loader=PackageLoader("tmle"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )


def notebook_view(shown: "Result | SubgroupEffects") -> str:
    """Return tables and notes, without plots."""
    if isinstance(shown, Result):
        tables = [arm_rows(shown), effect_rows(shown.table, shown.confidence), *candidate_tables(shown)]
        before, after = (
            f"{shown.estimator}. {shown.estimand} {describe_adjustment(shown)}",
            describe_inference(shown),
        )
    else:
        tables, before, after = [shown._rows()], "", shown._verdict()
    return (
        _templates()
        .get_template("notebook.html")
        .render(tables=tables, before=before, after=after, notes=shown.notes)
    )


def write_report(
    result: Result,
    path: str | os.PathLike[str],
    *,
    command: str | None = None,
    subgroups: Sequence["SubgroupEffects"] = (),
    comparison: pd.DataFrame | None = None,
) -> None:
    """Write the page. Without a `command`, it shows the Python call that repeats the analysis."""
    study, diagnostics, attrs = result._study, result.diagnostics, result._study._frame.attrs
    covariates = min(len(diagnostics.balance), MOST_COVARIATES)
    low, high = diagnostics.propensity_range
    influential = [
        [str(unit), number(row.pull), f"{row.variance_share:.0%}"]
        for unit, row in diagnostics.influential.iterrows()
    ]
    estimators = with_unadjusted(result, "difference") if comparison is None else comparison
    page = (
        _templates()
        .get_template("report.html")
        .render(
            result=result,
            study=study,
            finding=_prose.finding(result),
            assumptions=_prose.assumptions(result),
            methods=_prose.methods(result),
            inference=describe_inference(result),
            adjustment=describe_adjustment(result),
            effects=effect_rows(result.table, result.confidence),
            estimators=effect_rows(estimators, result.confidence, "difference"),
            subgroups=[(each._rows(), each._verdict()) for each in subgroups],
            arms=arm_rows(result),
            candidates=candidate_tables(result),
            influential=[
                [str(diagnostics.influential.index.name), "pull on the difference", "share of variance"],
                *influential,
            ],
            diagnostics=diagnostics,
            warnings=[*attrs.get("warnings", []), *result.warnings],
            notes=[
                *attrs.get("notes", []),
                *(note for note in result.notes if note not in result.warnings),
                *(note for each in subgroups for note in each.notes),
                *getattr(comparison, "notes", []),
            ],
            columns=grouped_by_value(attrs.get("columns", {})),
            command=command or _python_call(result),
            checksums=attrs.get("sha256", {})
            if command
            else attrs.get("sha256", {}) | {"the columns used": _checksum(result)},
            seed=result._run.procedure.seed,
            versions={"Python": platform.python_version(), **versions()},
            plots={
                "effects": _image(result.plot_effects, height_for(2)),
                "outcomes": _image(result.plot_outcomes, 2.6),
                "overlap": _image(result.plot_overlap, 2.8) if high - low > 1e-9 else None,
                "balance": _image(result.plot_balance, height_for(covariates)) if covariates else None,
            },
        )
    )
    write_atomically(path, page.encode(errors="replace"))


def _image(draw: Callable[[Any], Any], height: float) -> str:
    """Draw without pyplot, so that no window opens. In an image, no label can act as markup."""
    figure = require("matplotlib.figure", "plots", "The report").Figure(
        figsize=(6, height), layout="constrained"
    )
    draw(figure.subplots())
    stream = io.BytesIO()
    settings = {
        "svg.hashsalt": "report",
        "svg.fonttype": "none",
        "font.sans-serif": ["DejaVu Sans", "Arial", "Helvetica"],
    }
    with require("matplotlib", "plots", "The report").rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser supplies the fonts
        figure.savefig(
            stream, format="svg", dpi=200, metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"])
        )
    return f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"


def _python_call(result: Result) -> str:
    defaults = {"target": "cluster", "missing_outcomes": "adjust"}
    settings = {key: value for key, value in vars(result._study).items() if not key.startswith("_")}
    arguments = [
        f"{key}={value!r}"
        if isinstance(value, str | tuple | list) or not hasattr(value, "__len__")
        else f"{key}=..."
        for key, value in settings.items()
        if not isinstance(value, type(None) | tuple | str) or value not in (None, (), defaults.get(key))
    ]
    estimator = BaseEstimator.__repr__(result._settings, N_CHAR_MAX=100_000)
    return f"study = Study(data, {', '.join(arguments)})\n{estimator}.fit(study)"


def _checksum(result: Result) -> str:
    study = result._study
    weights = [study.weights] if isinstance(study.weights, str) else []
    names = [
        study.cluster,
        study.exposure,
        study.outcome,
        *study.covariates,
        *study.post_baseline,
        study.block,
        *weights,
    ]
    used = study._frame[[name for name in dict.fromkeys(names) if name is not None]]
    return hashlib.sha256(used.to_csv(index=False, lineterminator="\n").encode(errors="replace")).hexdigest()
