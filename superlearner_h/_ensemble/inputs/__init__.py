"""What a learner sees: its columns, and the summaries of their clusters."""

from .columns import Inputs, Override
from .summaries import Statistic, joined_summary, read_statistics, statistic_name, summarize

__all__ = [
    "Inputs",
    "Override",
    "Statistic",
    "joined_summary",
    "read_statistics",
    "statistic_name",
    "summarize",
]
