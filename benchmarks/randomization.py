"""`randomization_test` in small trials: its type I error, its interval, and the power that covariates add."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.runner import options, print_table, simulate
from tmle import Study, randomization_test

# Clusters, those exposed, the largest cluster, the outcome, and whether they are in pairs.
DESIGNS = [
    (8, 4, 30, "normal", False),
    (10, 3, 300, "skewed", False),
    (12, 6, 30, "binary", False),
    (14, 7, 30, "normal", True),
    (20, 6, 300, "normal", False),
]
EFFECTS = {"normal": 0.8, "skewed": 1.2, "binary": 0.2}


def draw(rng, clusters, exposed, largest, kind, paired):
    """W predicts well, and N is noise. Return the rows, with outcomes under no effect and under one."""
    ids = np.repeat(
        np.arange(clusters), np.round(10 ** rng.uniform(1, np.log10(largest), clusters)).astype(int)
    )
    arms = rng.permutation(clusters) < exposed
    if paired:
        arms = rng.permuted(np.tile([False, True], (exposed, 1)), axis=1).ravel()
    W, N = rng.normal(rng.normal(0, 0.7, (2, clusters))[:, ids])
    signal = 0.8 * W + rng.normal(0, 0.25, clusters)[ids]
    frame = pd.DataFrame({"id": ids, "pair": ids // 2, "A": arms[ids], "W": W, "N": N})
    if kind == "binary":
        risks, error = 0.4 + 0.35 * np.tanh(signal), rng.random(len(ids))
        return frame.assign(null=error < risks, Y=error < risks + EFFECTS[kind] * frame.A)
    null = signal + rng.normal(size=len(ids))
    null = np.exp(0.6 * null) if kind == "skewed" else null
    return frame.assign(null=null, Y=null + EFFECTS[kind] * frame.A)


def repetition(design, library, rng):
    frame, rows = draw(rng, *design), []
    roles = {"cluster": "id", "exposure": "A", "block": "pair" if design[4] else None}
    for name, covariates in {"none": [], "W, N": ["W", "N"]}.items():
        null, real = (
            randomization_test(
                Study(frame, outcome=outcome, covariates=covariates, **roles), learner=library, draws=2000
            )
            for outcome in ("null", "Y")
        )
        covers = real.ci_lower <= EFFECTS[design[3]] <= real.ci_upper
        rows.append(
            {
                "covariates": name,
                "type I": null.p_value <= 0.05,
                "coverage": covers,
                "power": real.p_value <= 0.05,
            }
        )
    return rows


def main():
    settings, table = options(__doc__, 1000, library={"choices": ["glm", "default"], "default": "glm"}), []
    for design in DESIGNS:
        clusters, exposed, largest, kind, paired = design
        name = f"{exposed} of {clusters}{' in pairs' if paired else ''}, sizes 10 to {largest}, {kind}"
        if settings.only in name:
            cell = f"randomization {name} {settings.library}"
            rows = simulate(cell, partial(repetition, design, settings.library), settings)
            for covariates, group in rows.set_index("covariates").groupby("covariates", sort=False):
                cells = [f"{100 * group[key].mean():.1f} ±{100 * group[key].sem():.1f}" for key in group]
                table.append([name, covariates, *cells])
    print_table(["exposed clusters", "covariates", "type I", "coverage", "power"], table)


if __name__ == "__main__":
    main()
