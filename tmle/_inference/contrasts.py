"""The rows of the effects table, as functions of the arms' means."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from superlearner_h._data import Array
from tmle._design import Arms, Scale

from .ranges import UNBOUNDED, Range

# The scale on which means are compared. A ratio is estimated as its logarithm.
LINKS: dict[str, Callable[[Array], Array]] = {
    "difference": np.asarray,
    "ratio": np.log,
    "odds_ratio": lambda mean: np.log(mean / (1 - mean)),
}
MEANS, WIN = ("treated", "control"), "win_probability"


@dataclass(frozen=True, eq=False)
class Contrast:
    """`signs` · link(`sides` · means): the row `kind` of the comparison `key`, less its `null` value.

    `range` has the values that the row can take, unless it is a ratio.
    """

    key: Hashable
    kind: str
    sides: Array
    signs: tuple[float, ...] = (1,)
    null: float = 0
    range: Range = UNBOUNDED

    @property
    def is_ratio(self) -> bool:
        """Whether it is estimated on the log scale."""
        return LINKS.get(self.kind, np.asarray) is not np.asarray

    def value(self, means: Array) -> Array:
        """Evaluate along the last axis. It is not finite where the contrast is undefined."""
        with np.errstate(all="ignore"):
            return np.dot(LINKS.get(self.kind, np.asarray)(means @ self.sides.T), self.signs)


def offered_kinds(scale: Scale, ratios: bool = True) -> list[str]:
    """Offer the ratio for an outcome that is never negative, and the odds ratio for a proportion."""
    return list(compress(LINKS, (True, ratios and scale.nonnegative, ratios and scale.proportion)))


def table_contrasts(arms: Arms, kinds: list[str], means: Range = UNBOUNDED) -> list[Contrast]:
    """List the rows: for each comparison, its two means and each kind of contrast.

    `means` is the range of an arm's mean.
    """
    contrasts = []
    for comparison in arms.comparisons:
        key, sides, signs = comparison.key, comparison.sides, comparison.signs
        if len(sides) == 2:
            for side, kind in enumerate(MEANS):
                contrasts.append(Contrast(key, kind, sides[[side]], range=means.of_mean(sides[side])))
        for kind in kinds:
            own = means.of_contrast(np.array(signs)) if kind == "difference" else UNBOUNDED
            contrasts.append(Contrast(key, kind, sides, signs, range=own))
    return contrasts


def evaluate(contrasts: Sequence[Contrast], means: Array) -> Array:
    """Turn … × arms into … × contrasts."""
    return np.stack([each.value(means) for each in contrasts], axis=-1)
