"""Missing outcomes: the default adjustment beside complete-case analysis, for tiny and for large clusters."""

from functools import partial

from benchmarks.designs import Design
from benchmarks.runner import options, percent, performance, print_table, record, simulate
from tmle import TMLE

DESIGNS = [Design("dropout", 200, True, {"size": 4}), Design("dropout", 20, True, {"size": 200})]


def repetition(design, library, rng):
    frame = design.draw(rng)
    study, complete = design.study(frame), design.study(frame, missing_outcomes="drop")
    return [
        record("complete cases", TMLE(outcome_learner="glm", variance="influence").fit(complete)),
        record("TMLE-I", TMLE(outcome_learner=library).fit(study)),
        *([record("TMLE-II", TMLE("II", outcome_learner=library).fit(study))] if library == "glm" else []),
    ]


def main():
    settings = options(__doc__, 1000, library={"choices": ["glm", "default"], "default": "glm"})
    table = []
    for design in DESIGNS:
        if settings.only in str(design):
            rows = simulate(
                f"missing {design} {settings.library}",
                partial(repetition, design, settings.library),
                settings,
            )
            for name, group in rows.groupby("estimator", sort=False):
                summary = performance(group, design.truth()["difference"])
                shape = f"{design.clusters} of {design.settings['size']}"
                table.append([shape, name, *(percent(summary, key) for key in ("bias", "sd", "coverage"))])
    print_table(["clusters", "estimator", "bias", "σ", "coverage"], table)


if __name__ == "__main__":
    main()
