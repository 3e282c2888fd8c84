"""`Fitted`: an estimation before it is dressed as a result."""

from dataclasses import dataclass

from superlearner_h._data import Array
from tmle._estimation import Run
from tmle._inference import Inference
from tmle._notes import Note


@dataclass(frozen=True, eq=False)
class Fitted:
    """A run, its inference, and the notes on its fits. An ordinal outcome has `shares`, levels × arms."""

    run: Run
    inference: Inference
    unadjusted: Inference | None
    notes: list[Note]
    shares: Array | None = None
