"""Generalized least squares on cluster-periods, which compares each cluster with itself."""

from .analysis import NAME, Prepared, analyze_within, check_within
from .randomization import randomize_sequences

__all__ = ["NAME", "Prepared", "analyze_within", "check_within", "randomize_sequences"]
