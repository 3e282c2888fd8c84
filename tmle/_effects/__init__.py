"""The questions that follow the primary effect. Each is a few fits, stacked and transformed."""

from .combined import combine
from .compliers import complier_effect, plan_compliers
from .sensitivity import missing_sensitivity, plan_sensitivity
from .spillover import plan_spillover, spillover_effects
