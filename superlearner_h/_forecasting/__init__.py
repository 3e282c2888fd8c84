"""Forecasts: later rows of known clusters, or of known subclusters, whose rows have times.

`Series` holds the histories, a `Process` extends them, and a `Forecaster` blends several such forecasts.
"""

from .backtests import fit_forecaster
from .forecaster import MEMBERS, Forecaster
from .process import Process
from .scale import Scale
from .series import Series

__all__ = ["MEMBERS", "Forecaster", "Process", "Scale", "Series", "fit_forecaster"]
