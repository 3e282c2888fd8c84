"""How one covariate is imputed from all else, by predictive mean matching."""

from .model import ImputationModel, Variable
