"""The kinds of outcome. Each turns its columns into what the one estimator targets, and has its own words."""

from .counted import Proportion, Rate
from .kind import Family, FollowUp, Kind, Outcome, Scale, Wording
from .plain import Plain
from .survival import Survival
