"""Each arm's outcomes as they were observed, without weights or adjustment (CONSORT's item 17)."""

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from tmle._design.layout import Rows

from .flow import allocated_rows, observations_of


def observed_outcomes(rows: Rows, analyzed: Array) -> pd.DataFrame:
    """Return arms × `n`, and the `events` with any `time` at risk, or else the `mean` and `sd`."""
    rows = rows.original
    outcome, seen = rows.outcome, analyzed & allocated_rows(rows) & ~np.isnan(rows.outcome.values)
    table = pd.DataFrame({"n": observations_of(rows), "value": outcome.values, **outcome.totals})[seen]
    arms = table.groupby(rows.layout.arm[seen])
    if outcome.totals:
        return arms[
            ["n", "events", *["time"] * (outcome.follow_up is None and "time" in outcome.totals)]
        ].sum()
    if table.value.isin([0, 1]).all():
        return arms.agg(n=("n", "sum"), events=("value", "sum"))
    return arms.agg(n=("n", "sum"), mean=("value", "mean"), sd=("value", "std"))
