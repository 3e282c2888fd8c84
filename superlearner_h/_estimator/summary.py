"""The tables that describe fitted ensembles."""

from html import escape
from typing import Any, ClassVar

import pandas as pd

from superlearner_h._ensemble import Ensemble
from superlearner_h._support import bullets

_PARTS = ("weight", "subcluster_weight", "within_weight")


class Summary(pd.DataFrame):
    """A data frame that prints whole, with its notes below it."""

    _metadata: ClassVar[list[str]] = ["notes"]

    @classmethod
    def of(cls, table: pd.DataFrame, notes: list[str]) -> "Summary":
        """Attach notes to a table."""
        summary = cls(table)
        summary.notes = tuple(notes)
        return summary

    def to_string(self, *args: Any, **kwargs: Any) -> Any:
        """Write the table and the notes."""
        if args or kwargs:
            return super().to_string(*args, **kwargs)
        formats = {"cv_risk": "{:.6g}".format} | dict.fromkeys([*_PARTS, "seconds"], "{:.3f}".format)
        short = [name for name in self.columns if name != "problem"]  # the notes repeat that column
        table = super().to_string(columns=short, formatters=formats, na_rep="-", index_names=False)
        return "\n".join(filter(None, [table, bullets(self.notes)]))

    def __repr__(self) -> str:
        return str(self.to_string())

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        return f"{self.to_html(na_rep='-', classes='tex2jax_ignore mathjax_ignore')}<ul>{items}</ul>"


def summarize(ensemble: Ensemble, notes: list[str]) -> Summary:
    """List every candidate with its level, risk and weights. One that failed has no risk."""
    blend = ensemble.blend
    parts = zip(_PARTS, (blend.weights, blend.subcluster_weights, blend.within_weights), strict=True)
    numbers = {"cv_risk": ensemble.risks} | {name: weights for name, weights in parts if weights is not None}
    table = pd.DataFrame(numbers, index=list(ensemble.fits)).reindex(list(ensemble.levels))
    table.insert(0, "level", list(ensemble.levels.values()))
    return Summary.of(table.fillna(dict.fromkeys(_PARTS, 0.0)).rename_axis("candidate"), notes)


def weights_by_fold(ensembles: list[Ensemble]) -> pd.DataFrame:
    """Return the weights of one ensemble per fold, as folds × candidates."""
    weights = [dict(zip(each.fits, each.blend.weights, strict=True)) for each in ensembles]
    return pd.DataFrame(weights).fillna(0.0).rename_axis("fold")
