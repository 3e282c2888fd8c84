"""`htmle`, which runs an analysis unless its first word names another command. Heavy imports come late."""

import os
import re
import shlex
import sys
from collections.abc import Sequence
from functools import partial

from superlearner_h._command import run_command

from .allocating import allocate, allocate_parser
from .analysis import analyze
from .parser import analysis_parser
from .plan_running import run, run_parser
from .plan_running import run_plan as run_plan
from .planning import power, power_parser

_COMMANDS = {
    "power": (power_parser, power),
    "allocate": (allocate_parser, allocate),
    "run": (run_parser, run),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    argv = sys.argv[1:] if argv is None else argv
    if argv and argv[0] in _COMMANDS and not os.path.isfile(argv[0]):  # a file of that name is data
        parser, action = _COMMANDS[argv[0]]
        # argparse would take a number such as -6e-4 for a flag.
        words = [f" {word}" if re.fullmatch(r"-[\d.]+(e-?|/)\d+", word) else word for word in argv[1:]]
        return run_command(f"htmle {argv[0]}", partial(action, parser().parse_args(words)))
    args = analysis_parser().parse_args(argv)
    return run_command("htmle", lambda: analyze(args, shlex.join(["htmle", *argv])))
