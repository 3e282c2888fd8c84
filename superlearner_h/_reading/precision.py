"""Recover the decimals that were typed from numbers that were stored in single precision."""

import numpy as np

_FIRST_TRIED = 64
_POWERS = 10.0 ** np.arange(23)  # all exact


def as_typed(values: np.ndarray) -> np.ndarray:
    """Turn 0.30000001192 back into 0.3, if single precision holds all of these doubles exactly.

    That covers a column that was widened on its way here. A number that needs over seven digits stays.
    """
    with np.errstate(all="ignore"):
        for part in (values[:_FIRST_TRIED], values):
            if not np.array_equal(part.astype(np.float32), part, equal_nan=True):
                return values
        fractions = np.flatnonzero(np.isfinite(values) & (np.rint(values) != values))
    if not len(fractions):
        return values
    stored, typed = values[fractions], values.copy()
    places = 6 - np.floor(np.log10(np.abs(stored))).astype(int)
    for fewer in (0, 1):  # of two decimals that are stored alike, the shorter was meant
        scales = _POWERS[(places - fewer).clip(0, len(_POWERS) - 1)]
        rounded = np.rint(stored * scales) / scales
        same = rounded.astype(np.float32) == stored
        typed[fractions[same]] = rounded[same]
    return typed
