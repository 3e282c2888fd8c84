"""The tables that CONSORT's extension for cluster trials asks for, as far as they need no estimate."""

from .baseline import baseline_table
from .flow import enrolled, flow_table, switches_arm
from .observed import observed_outcomes

__all__ = ["baseline_table", "enrolled", "flow_table", "observed_outcomes", "switches_arm"]
