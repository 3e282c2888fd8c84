"""The public estimators, which join design, estimation, inference and results. See `base.Estimator`."""

from .adaptive import AdaptiveTMLE
from .base import Estimator, analyze, check_estimator, estimate
from .comparison import compare, serves
from .randomization import randomization_test
from .simple import IPTW, GComputation, Unadjusted
from .subgroups import subgroup_effects
from .targeted import TMLE
from .within_cluster import WithinCluster
