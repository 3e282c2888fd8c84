"""`htmle --write-plan`: a command's analysis, as a plan."""

import argparse
import json
import os
import re
import sys
from typing import Any

from superlearner_h._command import id_flag
from superlearner_h._support import InputError, write_atomically

from . import plan_keys as keys
from .parser import analysis_parser


def write_plan(args: argparse.Namespace, studies: dict[str, Any]) -> None:
    """Write the flags that differ from their defaults. Files are named from the plan's own folder."""
    path, file, parser = args.write_plan, getattr(args.file, "name", args.file), analysis_parser()
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and a plan is never overwritten. Choose another name.")
    if not os.path.isfile(file):
        raise InputError("A plan names the file of its data, so that cannot come from a pipe. Save it first.")
    given = {name: value for name, value in vars(args).items() if value != parser.get_default(name)}
    for name in {"cluster", "exposure", "block", "strata", "person"} & set(given):
        given[name] = names if len(names := id_flag(args, given[name])) > 1 else names[0]
    given |= {"file": file, "seed": args.seed}
    for name in {"file", "join", "allocations"} & set(given):
        given[name] = os.path.relpath(
            os.path.realpath(given[name]), os.path.dirname(os.path.realpath(path))
        ).replace(os.sep, "/")
    given |= {"subgroups": args.subgroup} if args.subgroup else {}
    given |= {"levels": True} if args.levels == "" else {}
    given |= {"family": "all"} if len(studies) > 1 else {}
    del given["outcome"]

    def part(names: Any) -> dict[str, Any]:
        return {name: given[name] for name in names if name in given}

    tables = [
        ("", {"data": given["file"], **part(["seed", *keys.ANALYSES])}),
        ("[reading]", part(keys.READING)),
        ("[study]", part(keys.STUDY)),
        ("[estimator]", {"kind": "adaptive" if args.adaptive else args.estimator, **part(keys.FLAGS)}),
        *(("[[outcomes]]", {"outcome": name}) for name in studies),
        ("[labels]", dict(args.label)),
    ]
    blocks = ("\n".join([heading, *map(_pair, table.items())]).strip() for heading, table in tables if table)
    write_atomically(path, ("\n\n".join(blocks) + "\n").encode())
    print(f"htmle: wrote {path}. Run it with htmle run.", file=sys.stderr)


def _pair(item: tuple[str, Any]) -> str:
    key, value = item
    return f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _toml(key)} = {_toml(value)}"


def _toml(value: Any) -> str:
    """JSON's text, numbers and lists are TOML's too, but for one control character."""
    if isinstance(value, dict):
        return f"{{ {', '.join(map(_pair, value.items()))} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
