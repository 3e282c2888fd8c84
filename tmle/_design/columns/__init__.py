"""Read the columns by their roles: the arms, the outcome, the ids and the blocks' shares. See `rows`."""

from .allocation import Allocation
from .coding import levels_of
from .outcome import Scale, scale_outcome
from .roles import Roles
from .rows import Rows, read_rows

__all__ = ["Allocation", "Roles", "Rows", "Scale", "levels_of", "read_rows", "scale_outcome"]
