"""The `superlearner-h` command, and the parts that `htmle` shares with it.

Nothing heavy is imported until a command runs.
"""

from .console import describe_input, print_json, reading_of, run_command
from .flags import (
    FILE_HELP,
    add_fitting_options,
    add_list,
    add_reading_options,
    flags_of,
    fraction,
    split_names,
)
from .options import connected_workers, find_library, id_flag, read_input, with_whole_names
from .parser import main
from .where import Condition

__all__ = [
    "FILE_HELP",
    "Condition",
    "add_fitting_options",
    "add_list",
    "add_reading_options",
    "connected_workers",
    "describe_input",
    "find_library",
    "flags_of",
    "fraction",
    "id_flag",
    "main",
    "print_json",
    "read_input",
    "reading_of",
    "run_command",
    "split_names",
    "with_whole_names",
]
