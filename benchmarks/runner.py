"""Run seeded repetitions in parallel, keeping each on disk so that a run can be resumed."""

import argparse
import json
import sys
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

from tmle._inference import plain_df

_BATCH = 20


def options(description, repetitions, **flags):
    """Parse the flags that every simulation takes, and its own."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--repetitions", type=int, default=repetitions)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", default="", help="run the cells whose name holds this text")
    parser.add_argument(
        "--results",
        type=Path,
        default=Path(__file__).parent / "results",
        help="empty it after changing the code",
    )
    for name, settings in flags.items():
        parser.add_argument(f"--{name}", **settings)
    return parser.parse_args()


def _batch(repetition, cell, numbers):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return [repetition(np.random.default_rng([zlib.crc32(cell.encode()), number])) for number in numbers]


def simulate(cell, repetition, settings):
    """Return the rows that `repetition(rng)` gives, over all repetitions of the named cell."""
    settings.results.mkdir(parents=True, exist_ok=True)
    path = settings.results / f"{cell.replace(' ', '_')}.jsonl"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []  # an unfinished last line is redone
    done = [json.loads(line) for line in lines]
    remaining = range(len(done), settings.repetitions)
    if remaining:
        print(f"{cell}: {len(remaining)} repetitions to run", file=sys.stderr)
        path.write_text("".join(f"{line}\n" for line in lines))
        batches = (
            delayed(_batch)(repetition, cell, remaining[i : i + _BATCH])
            for i in range(0, len(remaining), _BATCH)
        )
        for batch in Parallel(settings.jobs, return_as="generator")(batches):
            with path.open("a") as stream:
                stream.writelines(f"{json.dumps(rows)}\n" for rows in batch)
            done += batch
    return pd.DataFrame([row for rows in done[: settings.repetitions] for row in rows])


def record(name, result, contrast="difference", **more):
    """Keep one row of a result's table."""
    table = result.table
    return {
        "estimator": name,
        "contrast": contrast,
        **dict(zip(table.columns, table.loc[contrast], strict=True)),
        **more,
    }


def with_influence_variance(result, contrast):
    """Return the row that `variance="influence"` would give, without fitting again."""
    row, curve = record("influence", result, contrast), result.influence_curve.get(contrast)
    if curve is None:
        return row
    error = curve.std() / np.sqrt(len(curve))
    half = error * stats.t.ppf(0.975, plain_df(len(curve), result.arms.clusters.sum()))
    low, high = (
        row["estimate"] + np.array([-half, half])
        if contrast == "difference"
        else row["estimate"] * np.exp([-half, half])
    )
    return row | {"std_error": error, "ci_lower": low, "ci_upper": high, "p_value": None}


def performance(rows, truth):
    """Summarize one estimator, without undefined ratios. `mc_` entries are Monte Carlo errors."""
    rows = rows.dropna(subset="estimate")
    scale = np.log if (rows.contrast == "ratio").all() else np.asarray
    errors, count = scale(rows.estimate) - scale(truth), len(rows)
    coverage = float(np.mean((rows.ci_lower <= truth) & (truth <= rows.ci_upper)))
    power, sd, rmse = (
        float(np.mean(rows.p_value.astype(float) < 0.05)),
        errors.std(ddof=1),
        np.sqrt(np.mean(errors**2)),
    )
    with np.errstate(divide="ignore"):
        half_widths = (scale(rows.ci_upper) - scale(rows.ci_lower)) / 2
    return {
        "count": count,
        "bias": errors.mean(),
        "mc_bias": sd / np.sqrt(count),
        "sd": sd,
        "mc_sd": sd / np.sqrt(2 * (count - 1)),
        "rmse": rmse,
        "mc_rmse": np.std(errors**2) / (2 * rmse * np.sqrt(count)),
        "power": power,
        "mc_power": np.sqrt(power * (1 - power) / count),
        "coverage": coverage,
        "mc_coverage": np.sqrt(coverage * (1 - coverage) / count),
        "width": np.median(half_widths) / np.quantile(np.abs(errors), 0.95),
    }


def percent(summary, key):
    """Write a measure in percent, with its Monte Carlo error."""
    digits = 1 if key in ("power", "coverage") else 2
    return f"{100 * summary[key]:.{digits}f} ±{100 * summary[f'mc_{key}']:.{digits}f}"


def print_table(header, rows):
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)
