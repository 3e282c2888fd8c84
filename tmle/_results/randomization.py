"""What `randomization_test` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearner_h._support import plain
from tmle._design import Design
from tmle._inference import Randomized


@dataclass(frozen=True, repr=False)
class RandomizationTest:
    """The fields are described under `randomization_test`."""

    p_value: float
    estimate: float
    ci_lower: float
    ci_upper: float
    exact: bool
    n_allocations: int
    confidence: float
    alternative: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return what `htmle --randomization-test --json` prints. An unbounded limit becomes None."""
        return dict(plain(vars(self)))

    def __repr__(self) -> str:
        from tmle._reporting import format_randomization

        return format_randomization(self)


def describe_randomization(
    design: Design, found: Randomized, confidence: float
) -> tuple[list[str], list[str]]:
    """Return the warnings, and the other notes."""
    data, warnings, notes = design.data, [*design.warnings, *found.warnings], []
    if not np.isfinite(found.limits).all():
        warnings.append(
            f"The interval is unbounded, because these allocations are too few for a {100 * confidence:g}% "
            f"level: however large the effect, its two-sided p-value is about {found.least_p:.3g}. Ask for a "
            "lower confidence."
        )
    if not design.roles.is_randomized:
        notes.append(
            "The test holds only if the exposure was assigned at random, which the study does not state."
        )
    if data.observed is not None:
        notes.append(
            "A cluster's outcome is the mean of those observed, so the test also assumes that the exposure "
            "does not change who has one."
        )
    if data.follow_up is not None and data.follow_up.censored.any():
        notes.append(
            "Censoring is adjusted for with the arms pooled, so the test also assumes that the exposure does "
            "not change it."
        )
    return warnings, notes
