"""Multiple imputation of the covariates: chained equations, with predictive mean matching."""

from .chained import imputed_designs, needs_imputation
