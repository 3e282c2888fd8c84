"""Conformal prediction intervals: for clusters' means, and for single rows by a model of the errors' size."""

from .calibration import Predicted, RowCalibration
from .conformal import Calibration
from .noise import Noise

__all__ = ["Calibration", "Noise", "Predicted", "RowCalibration"]
