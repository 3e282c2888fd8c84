"""Targeted maximum likelihood estimation of the effect of an exposure in clustered data."""

from typing import TYPE_CHECKING

from superlearner_h._support import exports

if TYPE_CHECKING:
    from tmle._command import run_plan
    from tmle._design import Ordinal, Proportion, Rate, Study, Survival
    from tmle._effects import combine, complier_effect, missing_sensitivity, spillover_effects
    from tmle._estimators import (
        IPTW,
        TMLE,
        AdaptiveTMLE,
        GComputation,
        Unadjusted,
        WithinCluster,
        compare,
        randomization_test,
        subgroup_effects,
    )
    from tmle._planning import Trial, allocate
    from tmle._results import Diagnostics, Effects, Result, SubgroupEffects

__all__ = [
    "IPTW",
    "TMLE",
    "AdaptiveTMLE",
    "Diagnostics",
    "Effects",
    "GComputation",
    "Ordinal",
    "Proportion",
    "Rate",
    "Result",
    "Study",
    "SubgroupEffects",
    "Survival",
    "Trial",
    "Unadjusted",
    "WithinCluster",
    "allocate",
    "combine",
    "compare",
    "complier_effect",
    "missing_sensitivity",
    "randomization_test",
    "run_plan",
    "spillover_effects",
    "subgroup_effects",
]
_HOMES = {
    "_command": ["run_plan"],
    "_design": ["Ordinal", "Proportion", "Rate", "Study", "Survival"],
    "_effects": ["combine", "complier_effect", "missing_sensitivity", "spillover_effects"],
    "_planning": ["Trial", "allocate"],
    "_results": ["Diagnostics", "Effects", "Result", "SubgroupEffects"],
}
_HOMES["_estimators"] = sorted(set(__all__).difference(*_HOMES.values()))
__getattr__ = exports(__name__, _HOMES)


def __dir__() -> list[str]:
    return list(__all__)
