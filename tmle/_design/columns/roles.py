"""The columns and settings that define a study."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import check_unique
from superlearner_h._support import InputError, check_choice, check_probability, shown, unknown_column

_MAY_SHARE = [
    *({"a covariate", other} for other in ("the block", "part of the block", "the weights")),
    # Ids often restart in each site, pair or arm.
    *(
        {"part of the cluster id", other}
        for other in ("a covariate", "the block", "part of the block", "the exposure")
    ),
]


@dataclass(frozen=True, eq=False)
class Roles:
    """The arguments of `Study`, but for its data. An id of several columns is a list."""

    cluster: Any
    exposure: Hashable
    outcome: Hashable
    block: Any = None
    covariates: tuple[Hashable, ...] = ()
    post_baseline: tuple[Hashable, ...] = ()
    treated: Any = None
    event: Any = None
    weights: Any = None
    target: str = "cluster"
    assignment_probability: float | None = None
    outcome_bounds: tuple[float, float] | None = None
    missing_outcomes: str = "adjust"

    @property
    def columns(self) -> list[tuple[str, Hashable]]:
        """Each column that is used, after its role."""
        named = [
            *_id_roles("the cluster id", self.cluster),
            ("the exposure", self.exposure),
            ("the outcome", self.outcome),
        ]
        named += [("a covariate", name) for name in self.covariates]
        named += [("a post-baseline covariate", name) for name in self.post_baseline]
        named += _id_roles("the block", self.block)
        if np.isscalar(self.weights):
            named.append(("the weights", self.weights))
        return named

    def check(self, frame: pd.DataFrame) -> None:
        """Check the settings, and that each column exists and has one role."""
        check_choice("target", self.target, ["cluster", "individual"])
        check_choice("missing_outcomes", self.missing_outcomes, ["adjust", "drop"])
        if self.assignment_probability is not None:
            check_probability("assignment_probability", self.assignment_probability)
        seen: dict[Hashable, list[str]] = {}
        for role, name in self.columns:
            if not isinstance(name, Hashable) or name not in frame.columns:
                raise unknown_column(name, frame.columns, role)
            for other in seen.setdefault(name, []):
                if {role, other} not in _MAY_SHARE:
                    raise InputError(
                        f"The column {shown(name)} is given as {other} and also as {role}. Remove one of "
                        "them."
                    )
            seen[name].append(role)
        check_unique(frame, seen)


def _id_roles(role: str, given: Any) -> list[tuple[str, Hashable]]:
    if isinstance(given, list):
        return [(f"part of {role}", name) for name in given]
    return [] if given is None else [(role, given)]
