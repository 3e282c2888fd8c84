"""The first stage's models of dropout and censoring, on arrays."""

from .hazards import LEAST_CHANCE, Hazard, frailties, pseudo_outcomes, without_covariates
