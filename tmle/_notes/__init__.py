"""`Note`: what a stage of the analysis tells the reader. Its fields decide where it is shown."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

# A report's methods paragraph is the notes on the design, the estimator, missing data and the variance.
Topic = Literal["design", "estimator", "data", "missing", "variance", "adjustment", "assumption", "remark"]
Severity = Literal["warning", "note", "detail"]


@dataclass(frozen=True)
class Note:
    """A `"warning"` casts doubt on the estimate. A `"detail"` is shown only under its topic."""

    text: str
    topic: Topic = "remark"
    severity: Severity = "note"


def warning(text: str) -> Note:
    """Make a note that casts doubt on the estimate."""
    return Note(text, severity="warning")


def details(topic: Topic, *texts: str) -> list[Note]:
    """Make a detail of each text that is not empty."""
    return [Note(text, topic, "detail") for text in texts if text]


def texts_of(notes: Iterable[Note], *severities: Severity) -> tuple[str, ...]:
    """List the distinct texts of each severity in turn."""
    notes = list(notes)
    return tuple(dict.fromkeys(note.text for each in severities for note in notes if note.severity == each))
