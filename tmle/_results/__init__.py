"""Results: frozen records of what was found, with diagnostics and notes. `Result` is the user's view."""

from .analysis import Analysis, Margin
from .diagnostics import Diagnostics, Measures, diagnostic_notes, measure
from .effects import EffectFacts, Effects, effects_of, facts_of
from .findings import Findings, stacked
from .learner_words import describe_fit, describe_members
from .method_facts import MethodFacts, changed_arguments, facts_of_run, nested_fits
from .randomization import RandomizationTest, allocations_used, beside_estimate, randomization_result
from .result import Result, findings_of, result_of
from .subgroups import (
    SubgroupEffects,
    compare_subgroups,
    labelled_subgroups,
    subgroup_sizes,
    subgroup_warnings,
)
from .timing import AVERAGE, F_TEST, Timing
