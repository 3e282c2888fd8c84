"""`htmle allocate`: randomize the clusters of a file, and write the assignment."""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

import tmle
from superlearner_h._command import (
    FILE_HELP,
    add_list,
    add_reading_options,
    describe_input,
    flags_of,
    fraction,
    id_flag,
    read_input,
    split_names,
    with_whole_names,
)
from superlearner_h._support import InputError, as_csv, check_output, label, shown, write_atomically


def allocate_parser() -> argparse.ArgumentParser:
    """Return the command's flags."""
    parser = argparse.ArgumentParser(
        prog="htmle allocate",
        usage="htmle allocate FILE --cluster C --seed N [options]",
        description="Randomize clusters: simply, within strata or pairs, or under a constraint on their "
        "balance.",
        allow_abbrev=False,
    )
    parser.add_argument("file", metavar="FILE", help=FILE_HELP)
    add = flags_of(design := parser.add_argument_group("the randomization"))
    add("--cluster", "C", "the column of cluster ids, or several: site,id", required=True)
    add("--seed", "N", "choose it before you see any allocation", type=int, required=True)
    add(
        "--arms",
        "V,V",
        "their names, control first; usual=2,soap=1 makes them unequal",
        type=_arms,
        default=("control", "treated"),
    )
    add("--strata", "S", "the column of strata or of existing pairs, or several")
    add_list(design, "--match", "the covariates on which to match clusters in pairs")
    add_list(design, "--balance", "the covariates of a constrained randomization")
    add(
        "--keep", "P", "the best-balanced share of the allocations that it keeps (default 0.1)", type=fraction
    )
    add("--steps", "N", "assign the N sequences of a stepped wedge", type=int)
    add = flags_of(parser.add_argument_group("output"))
    add("--out", "ASSIGNMENT.csv", "each cluster's arm (default: assignment.csv)", default="assignment.csv")
    add(
        "--allocations",
        "FILE",
        "the allowed ones, for htmle --allocations (default: allocations.csv, beside it)",
    )
    add("--force", "", "overwrite those files")
    add_reading_options(parser)
    return parser


def _arms(text: str) -> Any:
    parts = [name.rpartition("=") for name in split_names(text)]
    if all(name and part.isdigit() for name, _, part in parts):
        return {name.strip(): int(part) for name, _, part in parts}
    if any(name and part.isdigit() for name, _, part in parts):
        raise argparse.ArgumentTypeError("give every arm its part, as in usual=2,soap=1")
    return split_names(text)


def allocate(args: argparse.Namespace) -> None:
    """Randomize. The assignment is written last, so that it never stands without its allocations."""
    paths = [args.allocations or str(Path(args.out).with_name("allocations.csv")), args.out]
    if os.path.realpath(paths[0]) == os.path.realpath(paths[1]):
        raise InputError("The assignment and the allocations are two files. Give --out another name.")
    for path in paths[::-1]:
        check_output(path, args.file, args.join)
        if os.path.lexists(path) and not args.force:
            raise InputError(
                f"{path} exists, and may be a trial's randomization. Choose another name, or add --force."
            )
    if args.keep is not None and not args.balance:
        raise InputError("--keep is the share that a constraint keeps. Name its covariates with --balance.")
    ids, strata = id_flag(args, args.cluster), id_flag(args, args.strata)

    def read() -> Any:
        covariates = [*args.balance, *args.match]
        kinds = {name: "id" for name in (*ids, *strata) if name not in covariates}
        return read_input(args, [*ids, *strata, *covariates], kinds, cluster=ids)

    frame = with_whole_names(args, read)
    design = {
        name: value
        for name in ("arms", "balance", "match", "keep", "steps")
        if (value := getattr(args, name)) is not None
    }
    found = tmle.allocate(frame, cluster=ids, strata=strata or None, random_state=args.seed, **design)
    table = (
        found.assignment.to_frame() if found.pairs is None else found.assignment.to_frame().join(found.pairs)
    )
    if taken := set(table) & set(ids):
        raise InputError(f"The cluster id {shown(taken.pop())} has the name of an output. Rename it.")
    names = [",".join(map(label, each if isinstance(each, tuple) else [each])) for each in found.allocations]
    for path, content in zip(
        paths, [found.allocations.set_axis(names, axis=1), table.reset_index()], strict=True
    ):
        write_atomically(path, as_csv(content).encode())
    checksums = "\n".join(f"SHA-256 of {name}: {each}" for name, each in frame.attrs["sha256"].items())
    print(f"{describe_input(frame)}\n{checksums}", found, sep="\n\n")
    print(f"htmle allocate: wrote {paths[1]} and {paths[0]}", file=sys.stderr)
