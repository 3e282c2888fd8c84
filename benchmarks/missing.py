"""Missing outcomes: the default adjustment beside complete-case analysis, for tiny and for large clusters."""

from functools import partial

from benchmarks.designs import Design
from benchmarks.runner import options, percent, performance, print_table, record, simulate
from tmle import TMLE, Unadjusted

GRIDS = {
    "covariates": [Design("dropout", 200, True, {"size": 4}), Design("dropout", 20, True, {"size": 200})],
    "others": [
        Design("level", 40, True, {"size": 10}),
        Design("level", 40, True, {"size": 25}),
        Design("level", 40, True, {"size": 10, "binary": True}),
        Design("level", 200, True, {"size": 4}),
        Design("dropout", 80, True, {"size": 10}),
        Design("window", 60, True, {"size": 15}),
        Design("silent", 20, True, {"size": 12}),
    ],
}


def repetition(design, library, rng):
    frame = design.draw(rng)
    study, complete = design.study(frame), design.study(frame, missing_outcomes="drop")
    if design in GRIDS["others"]:
        fits = {
            "complete cases": (Unadjusted(), complete),
            "adjusted": (Unadjusted(missingness_learner=library), study),
        }
    else:
        fits = {
            "complete cases": (TMLE(outcome_learner="glm", variance="influence"), complete),
            "TMLE-I": (TMLE(outcome_learner=library), study),
            **({"TMLE-II": (TMLE("II", outcome_learner=library), study)} if library == "glm" else {}),
        }
    results = {name: estimator.fit(data) for name, (estimator, data) in fits.items()}
    return [record(name, result, warned=bool(result.warnings)) for name, result in results.items()]


def main():
    settings = options(
        __doc__,
        1000,
        library={"choices": ["glm", "default"], "default": "glm"},
        grid={"choices": list(GRIDS), "default": "covariates"},
    )
    table = []
    for design in GRIDS[settings.grid]:
        if settings.only in str(design):
            cell = f"missing {design} {settings.library}"
            rows = simulate(cell, partial(repetition, design, settings.library), settings)
            for name, group in rows.groupby("estimator", sort=False):
                summary = performance(group, design.truth()["difference"])
                figures = (percent(summary, key) for key in ("bias", "sd", "coverage"))
                table.append([design, name, *figures, f"{100 * group.warned.mean():.0f}"])
    print_table(["design", "estimator", "bias", "σ", "coverage", "warned"], table)


if __name__ == "__main__":
    main()
