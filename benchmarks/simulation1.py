"""Simulation 1 of Balzer et al. (2019), each cell beside the paper's. With --mixed, the mixed library."""

from functools import partial
from itertools import product

from benchmarks.designs import Design
from benchmarks.runner import options, percent, performance, print_table, record, simulate
from libraries import GLM
from superlearner_h import ClusterLevel, Pooled
from tmle import TMLE, Unadjusted


def _as_published(model, outcome, propensity):
    learners = {"outcome_learner": outcome(GLM()), "propensity_learner": propensity(GLM())}
    return TMLE(model, fluctuation="difference", variance="influence", **learners)


PUBLISHED = {
    "Unadjusted": Unadjusted(variance="influence"),
    "TMLE-Ia": _as_published("I", ClusterLevel, ClusterLevel),
    "TMLE-Ib": _as_published("I", Pooled, ClusterLevel),
    "TMLE-II": _as_published("II", Pooled, Pooled),
}
MIXED = {
    "TMLE-Ia": PUBLISHED["TMLE-Ia"],
    "TMLE-Ib, auto": _as_published("I", Pooled, ClusterLevel).set_params(variance="auto"),
    "mixed, auto": TMLE(outcome_learner="glm", propensity_learner="glm"),
}
MEASURES = ["bias", "sd", "rmse", "power", "coverage"]
# (effect, dependent errors, stronger interference) -> the paper's MEASURES, in the order of PUBLISHED.
PAPER = {
    (True, False, False): "10.4 5.0 11.5 66 46, 0.0 1.2 1.2 28 95, 0.0 1.2 1.2 27 95, 0.2 1.2 1.2 34 95",
    (True, False, True): "7.6 3.8 8.5 72 49, 0.0 1.4 1.4 34 94, 0.0 1.4 1.4 23 98, 1.7 1.6 2.3 65 81",
    (True, True, False): "6.3 3.2 7.1 88 48, 0.0 1.3 1.3 86 94, 0.0 1.3 1.3 28 100, -4.1 2.4 4.7 5 58",
    (True, True, True): "-3.6 2.4 4.3 21 67, 0.0 1.7 1.7 96 94, 0.0 1.8 1.8 91 98, -2.1 2.0 3.0 56 81",
    (False, False, False): "10.4 5.1 11.5 54 46, 0.0 1.2 1.2 6 94, 0.0 1.2 1.2 5 95, 0.2 1.2 1.2 6 94",
    (False, False, True): "7.6 3.9 8.5 51 49, 0.0 1.4 1.4 6 94, 0.0 1.4 1.4 2 98, 1.6 1.6 2.3 18 82",
    (False, True, False): "6.5 3.3 7.3 53 47, 0.0 1.3 1.3 5 95, 0.0 1.3 1.3 0 100, -4.2 2.3 4.8 43 57",
    (False, True, True): "-3.8 2.5 4.5 34 66, 0.0 1.8 1.8 6 94, 0.0 1.8 1.8 2 98, -2.3 2.1 3.1 19 81",
}


def repetition(design, estimators, rng):
    study = design.study(design.draw(rng))
    return [record(name, estimator.fit(study)) for name, estimator in estimators.items()]


def _beside_paper(summary, key, paper):
    """Star a cell that differs by more than rounding and three Monte Carlo errors of the two runs."""
    rounding = 0.5 if key in ("power", "coverage") else 0.05
    error = 100 * summary[f"mc_{key}"] * (1 + summary["count"] / 5000) ** 0.5
    differs = abs(100 * summary[key] - float(paper)) > rounding + 3 * error
    return f"{percent(summary, key)} ({paper}){' *' if differs else ''}"


def main():
    settings = options(__doc__, 5000, mixed={"action": "store_true"})
    estimators = MIXED if settings.mixed else PUBLISHED
    for effect, dependent, stronger in product(
        [True] if settings.mixed else [True, False], [False, True], [False, True]
    ):
        design = Design(
            "simulation1", 100, False, {"effect": effect, "dependent": dependent, "stronger": stronger}
        )
        if settings.only not in str(design):
            continue
        cell = f"{'mixed' if settings.mixed else 'published'} {design}"
        rows = simulate(cell, partial(repetition, design, estimators), settings)
        truth, table = design.truth()["difference"] if effect else 0.0, []
        for name, paper in zip(estimators, PAPER[effect, dependent, stronger].split(", "), strict=False):
            summary = performance(rows[rows.estimator == name], truth)
            cells = zip(MEASURES, paper.split(), strict=True)
            table.append(
                [
                    name,
                    *(
                        percent(summary, k) if settings.mixed else _beside_paper(summary, k, p)
                        for k, p in cells
                    ),
                ]
            )
        print(
            f"{'Stronger' if stronger else 'Minimal'} interference, "
            f"{'dependent' if dependent else 'independent'} errors, true effect {100 * truth:.2f}:\n"
        )
        print_table(["estimator", "bias", "σ", "rMSE", "power" if effect else "type I", "coverage"], table)


if __name__ == "__main__":
    main()
