"""Learners, screeners and helpers for building libraries of candidates.

Every learner is a scikit-learn regressor that takes weights and a binary, fractional or
continuous outcome, and predicts its mean.
"""

from libraries._boosting import XGBoost
from libraries._elastic_net import ElasticNet, Lasso
from libraries._forest import RandomForest
from libraries._gam import GAM
from libraries._glm import GLM, Mean
from libraries._grid import make_library
from libraries._screeners import CorrelationScreener, LassoScreener
from libraries._splines import SplineGLM
from libraries._stepwise import Stepwise
from libraries._summaries import add_cluster_summaries, add_network_summaries
from libraries._svm import SVM

__all__ = [
    "GAM",
    "GLM",
    "SVM",
    "CorrelationScreener",
    "ElasticNet",
    "Lasso",
    "LassoScreener",
    "Mean",
    "RandomForest",
    "SplineGLM",
    "Stepwise",
    "XGBoost",
    "add_cluster_summaries",
    "add_network_summaries",
    "make_library",
]
