"""Looking inside a fitted ensemble: Shapley values, and the plots of those, of weights and of effects."""

from .background import Background, Marginal
from .plots import plot_contributions, plot_effects, plot_waterfall, plot_weights
from .shapley import shapley_values

__all__ = [
    "Background",
    "Marginal",
    "plot_contributions",
    "plot_effects",
    "plot_waterfall",
    "plot_weights",
    "shapley_values",
]
