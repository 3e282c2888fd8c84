"""The default variance: each unit's change in the means, weighted by its leverage in a working model."""

from .calibration import calibrate
from .deletion import leave_out_units
from .working_model import hat_bases, outcome_adjustment
