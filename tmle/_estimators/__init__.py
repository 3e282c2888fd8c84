"""The public estimators, which join design, estimation, inference and results. See `base.Estimator`."""

from .adaptive import AdaptiveTMLE
from .comparison import compare
from .randomization import randomization_test
from .simple import IPTW, GComputation, Unadjusted
from .subgroups import subgroup_effects
from .targeted import TMLE

__all__ = [
    "IPTW",
    "TMLE",
    "AdaptiveTMLE",
    "GComputation",
    "Unadjusted",
    "compare",
    "randomization_test",
    "subgroup_effects",
]
