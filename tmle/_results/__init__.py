"""Results: frozen records of what was found, with diagnostics and notes.

`findings.gather` works out all that can be shown. `Result` is the user's view of it.
"""

from .diagnostics import Diagnostics
from .findings import Findings, gather, stacked
from .method_facts import Call, MethodFacts, describe_method, title_of
from .notes import MODEL_II_NOTE
from .randomization import RandomizationTest, describe_randomization
from .result import Result, findings_of, result_of
from .subgroups import SubgroupEffects

__all__ = [
    "MODEL_II_NOTE",
    "Call",
    "Diagnostics",
    "Findings",
    "MethodFacts",
    "RandomizationTest",
    "Result",
    "SubgroupEffects",
    "describe_method",
    "describe_randomization",
    "findings_of",
    "gather",
    "result_of",
    "stacked",
    "title_of",
]
