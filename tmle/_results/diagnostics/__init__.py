"""What helps to judge an estimate: overlap, balance and influence, and the notes that they call for."""

from .measures import Diagnostics, Measures, measure
from .notes import diagnostic_notes

__all__ = ["Diagnostics", "Measures", "diagnostic_notes", "measure"]
