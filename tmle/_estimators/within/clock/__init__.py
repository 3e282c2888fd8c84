"""The periods' places in time, and the time since each cluster's switch."""

from .rollout import read_rollout
from .schedule import Schedule
from .times import (
    HIDDEN,
    exchanged,
    is_withdrawal,
    time_columns,
    times_as_seen,
    times_before_switch,
    times_from_sight,
    times_since_switch,
)
