"""Targeted maximum likelihood estimation of the effect of a cluster-level exposure."""

from typing import TYPE_CHECKING

from superlearner_h._lazy import exports

if TYPE_CHECKING:
    from tmle._adaptive import AdaptiveTMLE
    from tmle._comparison import compare
    from tmle._diagnostics import Diagnostics
    from tmle._estimators import IPTW, TMLE, GComputation, Unadjusted
    from tmle._result import Result
    from tmle._study import Study
    from tmle._subgroups import SubgroupEffects, subgroup_effects

__all__ = [
    "IPTW",
    "TMLE",
    "AdaptiveTMLE",
    "Diagnostics",
    "GComputation",
    "Result",
    "Study",
    "SubgroupEffects",
    "Unadjusted",
    "compare",
    "subgroup_effects",
]
__getattr__ = exports(
    __name__,
    {
        **dict.fromkeys(["IPTW", "TMLE", "GComputation", "Unadjusted"], "_estimators"),
        **dict.fromkeys(["SubgroupEffects", "subgroup_effects"], "_subgroups"),
        "AdaptiveTMLE": "_adaptive",
        "Diagnostics": "_diagnostics",
        "Result": "_result",
        "Study": "_study",
        "compare": "_comparison",
    },
)


def __dir__() -> list[str]:
    return list(__all__)
