"""Time and memory, beside R and at scale. Each measurement has a fresh process, on one thread.

R needs the package SuperLearner, and --authors-code: the file of functions in the authors' repository
(LauraBalzer/HierarchicalTMLE). Without them, our side alone is measured.
"""

import argparse
import io
import json
import os
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.designs import simulation1
from benchmarks.households import households
from benchmarks.runner import print_table
from benchmarks.studies import FOLDER

ROOT = Path(__file__).parents[1]
HOUSEHOLDS = 32_024
ROUNDS = 9
SLOW_IN_R = {"household", "lasso", "glm_interactions"}
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
# A child's peak memory starts from its parent's, so a small process in between does the launching.
_LAUNCHER = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


@dataclass(frozen=True)
class Measurement:
    seconds: float
    figure: float
    gigabytes: float


def measure(*command, root=ROOT):
    print("Running", *command[1:], file=sys.stderr)
    launch = [sys.executable, "-c", _LAUNCHER, *map(str, command)]
    output = subprocess.check_output(launch, cwd=root, env=os.environ | ONE_THREAD, text=True)
    *_, result, peak = output.splitlines()
    return Measurement(*json.loads(result), int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9)


def ours(*arguments):
    return [sys.executable, "-m", "benchmarks.workloads", *arguments]


def in_turns(commands, rounds=ROUNDS, roots=None):
    """Return each command's median round. Taking turns keeps the machine's drift out of a ratio."""
    sides = list(zip(commands, roots or [ROOT] * len(commands), strict=True))
    measured = [[measure(*command, root=root) for command, root in sides] for _ in range(rounds)]
    return [sorted(each, key=attrgetter("seconds"))[rounds // 2] for each in zip(*measured, strict=True)]


def write(rows, path, for_r=True):
    """Save the data for both sides. The authors' code needs numbers, so R gets dummy columns."""
    rows = rows.rename(columns={"household": "id", "low_ses": "A", "untested": "Y"})
    rows.to_pickle(path)
    if for_r:
        pd.get_dummies(rows, drop_first=True, dtype=int).to_csv(path.with_suffix(".csv"), index=False)
    return path


def why_no_r(authors_code):
    if not shutil.which("Rscript"):
        return "R is not installed"
    if subprocess.run(["Rscript", "-e", "library(SuperLearner)"], capture_output=True).returncode:
        return "R lacks the package SuperLearner"
    return None if authors_code else "--authors-code was not given"


def beside_r(data, authors_code):
    if reason := why_no_r(authors_code):
        print(f"R was not timed: {reason}.\n")
    table = []
    for name, work, file, *settings in [
        ("household", "household", "households"),
        *((name, "learner", "households", name) for name in ("glm", "gam", "lasso", "glm_interactions")),
        ("simulation1", "simulation1", "simulation1"),
        ("adaptive", "adaptive", "trial"),
    ]:
        commands = [ours(work, data[file], *settings)]
        if not reason:
            commands.append(
                ["Rscript", ROOT / "benchmarks/speed.R", authors_code, name, data[file].with_suffix(".csv")]
            )
        we, *peers = in_turns(commands, 1 if name in SLOW_IN_R else ROUNDS)
        cells = ["-"] * 4
        for r in peers:
            cells = [
                f"{r.seconds:.3g}",
                f"{r.gigabytes:.2f}",
                f"{r.figure:.6f}",
                f"{r.seconds / we.seconds:.1f}",
            ]
        table.append([name, f"{we.seconds:.3g}", f"{we.gigabytes:.2f}", f"{we.figure:.6f}", *cells])
    print_table(["work", "seconds", "GB", "figure", "R seconds", "R GB", "R figure", "times as fast"], table)


def at_scale(data, folder):
    tenfold = write(households(10 * HOUSEHOLDS), folder / "tenfold.pkl", for_r=False)
    largest = write(households(1_240_000), folder / "largest.pkl", for_r=False)
    base, base_on_two = in_turns([ours("household", data["households"], "paper", jobs) for jobs in (1, 2)])
    glm, glm_tenfold = in_turns([ours("household", each, "glm") for each in (data["households"], tenfold)], 5)
    small, small_on_two, small_influence = in_turns(
        [ours("default", data["simulation1"], *settings) for settings in ([1], [2], [1, "influence"])]
    )
    rows = [
        ("household analysis", base, base),
        ("with 2 workers", base_on_two, base),
        ("with ten times the households", measure(*ours("household", tenfold)), base),
        ("households, glm library", glm, glm),
        ("with ten times the households", glm_tenfold, glm),
        ("with three million rows", measure(*ours("household", largest, "glm")), glm),
        ("100 clusters, default library", small, small),
        ("with 2 workers", small_on_two, small),
        ("with the influence-curve variance", small_influence, small),
    ]
    table = [
        [
            name,
            f"{each.seconds:.3g}",
            f"{each.gigabytes:.2f}",
            f"{each.seconds / first.seconds:.2f}",
            f"{each.gigabytes / first.gigabytes:.2f}",
        ]
        for name, each, first in rows
    ]
    print_table(["work", "seconds", "GB", "time ratio", "memory ratio"], table)


def beside_release(data, folder, revision):
    """Run the same work on the packages of another commit."""
    checkout = folder / "release"
    archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(checkout, filter="data")
    shutil.copy(ROOT / "benchmarks/workloads.py", checkout / "benchmarks")
    small = simulation1(np.random.default_rng(0), 30, trial=True).drop(columns=["Y1", "Y0"])
    tenfold = write(households(10 * HOUSEHOLDS), folder / "tenfold.pkl", for_r=False)
    works = {
        "trial": ours("trial", write(small, folder / "small.pkl", for_r=False)),
        "simulation1": ours("simulation1", data["simulation1"]),
        "adaptive": ours("adaptive", data["trial"]),
        "household": ours("household", data["households"]),
        "household, glm library": ours("household", data["households"], "glm"),
        "ten times the households, glm library": ours("household", tenfold, "glm"),
    }
    if (FOLDER / "ghana_bednet.csv").exists():
        pd.read_csv(FOLDER / "ghana_bednet.csv").astype({"agegp": "category"}).to_pickle(folder / "ghana.pkl")
        works["ghana"] = ours("ghana", folder / "ghana.pkl")
    table = []
    for name, command in works.items():
        now, then = in_turns([command] * 2, 5, [ROOT, checkout])
        figures = (now.seconds, now.gigabytes, then.seconds, then.gigabytes, then.seconds / now.seconds)
        table.append([name, *(f"{each:.3g}" for each in figures), f"{abs(now.figure - then.figure):.0e}"])
    print_table(
        ["work", "seconds", "GB", "its seconds", "its GB", "times as fast", "figures differ by"], table
    )


def help_seconds():
    start = time.perf_counter()
    subprocess.run([Path(sys.executable).with_name("htmle"), "--help"], check=True, capture_output=True)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--authors-code", type=Path, metavar="FILE.R")
    parser.add_argument("--only", choices=["peers", "scale", "release"])
    parser.add_argument("--release", metavar="COMMIT", help="also time the same work at this commit")
    settings = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        frames = {
            "households": households(HOUSEHOLDS),
            "simulation1": simulation1(np.random.default_rng(0), 100).drop(columns=["Y1", "Y0"]),
            "trial": pd.read_csv(ROOT / "tests/reference/paired_trial.csv"),
        }
        data = {key: write(rows, Path(name, f"{key}.pkl")) for key, rows in frames.items()}
        if settings.release and settings.only in (None, "release"):
            beside_release(data, Path(name), settings.release)
        if settings.only in (None, "peers"):
            beside_r(data, settings.authors_code and settings.authors_code.resolve())
        if settings.only in (None, "scale"):
            at_scale(data, Path(name))
    print(f"htmle --help: {statistics.median(help_seconds() for _ in range(5)):.2f} s")


if __name__ == "__main__":
    main()
