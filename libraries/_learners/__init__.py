"""The learners and screeners, as scikit-learn estimators."""

from .boosting import BoostedGLM, XGBoost
from .bounded import Bounded
from .elastic_net import ElasticNet, Lasso
from .forest import RandomForest
from .gam import GAM
from .glm import GLM, Mean
from .kernel import KernelRidge
from .quantile import QuantileRegression
from .screeners import CorrelationScreener, LassoScreener
from .splines import SplineGLM
from .stepwise import Stepwise
from .svm import SVM

__all__ = [
    "GAM",
    "GLM",
    "SVM",
    "BoostedGLM",
    "Bounded",
    "CorrelationScreener",
    "ElasticNet",
    "KernelRidge",
    "Lasso",
    "LassoScreener",
    "Mean",
    "QuantileRegression",
    "RandomForest",
    "SplineGLM",
    "Stepwise",
    "XGBoost",
]
