"""Estimations that are repeated: at each cut point, on each imputation, or with other seeds."""

from .fitted import Fitted
from .imputation import WHOLE_IMPUTATIONS, by_imputations
from .ordinal import ORDINAL_KINDS, by_cut_points
from .seeds import seed_notes
