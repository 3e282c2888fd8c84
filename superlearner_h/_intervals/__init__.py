"""Prediction intervals for single rows: a model of the errors' size, and its conformal calibration."""

from .calibration import Predicted, RowCalibration
from .noise import Noise

__all__ = ["Noise", "Predicted", "RowCalibration"]
