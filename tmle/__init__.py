"""Targeted maximum likelihood estimation of the effect of an exposure in clustered data."""

from typing import TYPE_CHECKING

from superlearner_h._support import exports

if TYPE_CHECKING:
    from tmle._design import Proportion, Rate, Study, Survival
    from tmle._estimators import (
        IPTW,
        TMLE,
        AdaptiveTMLE,
        GComputation,
        Unadjusted,
        compare,
        randomization_test,
        subgroup_effects,
    )
    from tmle._results import Diagnostics, Result, SubgroupEffects

__all__ = [
    "IPTW",
    "TMLE",
    "AdaptiveTMLE",
    "Diagnostics",
    "GComputation",
    "Proportion",
    "Rate",
    "Result",
    "Study",
    "SubgroupEffects",
    "Survival",
    "Unadjusted",
    "compare",
    "randomization_test",
    "subgroup_effects",
]
__getattr__ = exports(
    __name__,
    {
        "_design": ["Proportion", "Rate", "Study", "Survival"],
        "_estimators": [
            "IPTW",
            "TMLE",
            "AdaptiveTMLE",
            "GComputation",
            "Unadjusted",
            "compare",
            "randomization_test",
            "subgroup_effects",
        ],
        "_results": ["Diagnostics", "Result", "SubgroupEffects"],
    },
)


def __dir__() -> list[str]:
    return list(__all__)
