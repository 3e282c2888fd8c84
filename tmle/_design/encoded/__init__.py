"""The analyzed rows as arrays, stored by assignment unit, with the columns that learners can see."""

from .arranging import encode_study
from .data import OWN_INTERCEPT, Strata, StudyData
