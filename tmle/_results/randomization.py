"""What `randomization_test` returns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearner_h._support import p_phrase, plain
from tmle._design import Allocations, Design
from tmle._inference import Inference, Randomized
from tmle._notes import Note, texts_of, warning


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
    _enumerated: bool
    _beside: str = ""

    def to_dict(self) -> dict[str, Any]:
        """Return what `htmle --randomization-test --json` prints. An unbounded limit becomes None."""
        return dict(plain({name: value for name, value in vars(self).items() if name[0] != "_"}))

    def __repr__(self) -> str:
        from tmle._reporting import format_randomization

        return format_randomization(self)


def allocations_used(test: RandomizationTest) -> str:
    """Say which allocations the study's own was compared with."""
    return (
        f"{'all ' * test.exact}{test.n_allocations:,}{' randomly drawn' * (not test._enumerated)} allocations"
    )


def beside_estimate(test: RandomizationTest, inference: Inference, name: str) -> RandomizationTest:
    """Explain an estimator's p-value that gives another verdict, in place of any earlier such note."""
    p_value = inference.table[[each.kind == "difference" for each in inference.contrasts]][0, -1]
    (low, high), level = sorted([p_value, test.p_value]), 1 - test.confidence
    text = (
        f"{name} gives {p_phrase(p_value)}, and this test {p_phrase(test.p_value)}. They ask different "
        "things. This test asks whether the exposure changed any cluster's outcome, and rests on the "
        f"randomization alone. {name} asks whether the average effect is zero, even if it differs between "
        "clusters, and rests on an estimated variance, which is rough with few clusters. They may also "
        "adjust differently. Report the one that the analysis plan named."
    ) * bool(low < level <= high or (low < 4 * level and high > max(3 * low, level / 5)))
    notes = [note for note in test.notes if note != test._beside]
    return replace(test, notes=(*notes, *filter(None, [text])), _beside=text)


def randomization_result(
    design: Design, allocations: Allocations, found: Randomized, confidence: float, alternative: str
) -> RandomizationTest:
    """Put a test on the user's scale, and say what it assumes."""
    data, notes, texts = design.data, [*design.notes, *map(warning, found.warnings), *allocations.notes], []
    if not np.isfinite(found.limits).all():
        text = (
            f"The interval is unbounded, because these allocations are too few for a {100 * confidence:g}% "
            f"level: however large the effect, its two-sided p-value is about {found.least_p:.3g}. Ask for a "
            "lower confidence."
        )
        notes.append(warning(text))
    if not design.layout.randomized:
        texts.append(
            "The test holds only if the exposure was assigned at random. If so, give randomized=True."
        )
    if data.observed is not None:
        texts.append(
            "A cluster's outcome is the mean of those observed, so the test also assumes that the exposure "
            "does not change who has one."
        )
    if data.follow_up is not None and data.follow_up.censored.any():
        texts.append(
            "Censoring is adjusted for with the arms pooled, so the test also assumes that the exposure does "
            "not change it."
        )
    notes += map(Note, texts)
    estimate, lower, upper = (allocations.span * each for each in (found.estimate, *found.limits))
    numbers = found.p_value, estimate, lower, upper, allocations.exact, allocations.possible.count
    said = texts_of(notes, "warning", "note"), texts_of(notes, "warning")
    return RandomizationTest(*numbers, confidence, alternative, *said, allocations.possible.enumerated)
