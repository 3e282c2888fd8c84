"""The tables that CONSORT's extension for cluster trials asks for, as far as they need no estimate."""

from .baseline import baseline_table, described_when
from .flow import allocated_rows, enrolled, flow_table, observations_of, switches_arm
from .observed import observed_outcomes

__all__ = [
    "allocated_rows",
    "baseline_table",
    "described_when",
    "enrolled",
    "flow_table",
    "observations_of",
    "observed_outcomes",
    "switches_arm",
]
