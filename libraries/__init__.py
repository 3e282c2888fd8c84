"""Learners, screeners and helpers for building libraries of candidates.

Every learner is a scikit-learn regressor that takes weights and a binary, fractional or
continuous outcome, and predicts its mean.
"""

from libraries._building import add_cluster_summaries, add_network_summaries, make_library
from libraries._learners import (
    GAM,
    GLM,
    SVM,
    CorrelationScreener,
    ElasticNet,
    Lasso,
    LassoScreener,
    Mean,
    RandomForest,
    SplineGLM,
    Stepwise,
    XGBoost,
)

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
