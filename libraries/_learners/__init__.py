"""The learners and screeners, as scikit-learn estimators."""

from .boosting import XGBoost
from .elastic_net import ElasticNet, Lasso
from .forest import RandomForest
from .gam import GAM
from .glm import GLM, Mean
from .screeners import CorrelationScreener, LassoScreener
from .splines import SplineGLM
from .stepwise import Stepwise
from .svm import SVM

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
]
