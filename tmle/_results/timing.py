"""`Timing`: what a comparison of clusters with themselves finds besides its one effect."""

from dataclasses import dataclass

import pandas as pd

from tmle._inference import Inference

AVERAGE = "average"
F_TEST = ["statistic", "df_numerator", "df_denominator", "p_value"]


@dataclass(frozen=True, eq=False)
class Timing:
    """The effects `by_time` since the switch and their `AVERAGE`, if the design determines any.

    `effect` is the one that was asked for: "average", "constant" or "by_time". An observational study has
    the differences `before` the switch. Each test has the entries `F_TEST`.
    """

    effect: str
    by_time: Inference | None
    constancy_test: pd.Series | None
    before: pd.DataFrame | None
    pretrend_test: pd.Series | None
    correlations: pd.Series
