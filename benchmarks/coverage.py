"""Coverage and width of `variance="auto"`, with `"influence"` beside it."""

from functools import partial

from benchmarks.designs import Design
from benchmarks.runner import (
    options,
    percent,
    performance,
    print_table,
    record,
    simulate,
    with_influence_variance,
)
from libraries import GLM
from superlearner_h import ClusterLevel
from tmle import IPTW, TMLE, AdaptiveTMLE, GComputation, Unadjusted


def _tmle(library, design, **settings):
    return TMLE(outcome_learner=library, propensity_learner=None if design.trial else library, **settings)


ESTIMATORS = {
    "glm": partial(_tmle, "glm"),
    "default": partial(_tmle, "default"),
    "TMLE-Ia": partial(_tmle, ClusterLevel(GLM())),
    "TMLE-II": partial(_tmle, "glm", model="II"),
    "cross-fitted": partial(_tmle, ClusterLevel(GLM()), cross_fit=True),
    "unadjusted": lambda design: Unadjusted(),
    "IPTW": lambda design: IPTW(propensity_learner=ClusterLevel(GLM())),
    "G-computation": lambda design: GComputation(outcome_learner=ClusterLevel(GLM())),
    "adaptive": lambda design: AdaptiveTMLE(),
}
_SIZES = {"simulation1": (12, 20, 32, 100), "rare": (20, 50), "skewed": (20, 50), "unequal": (20, 50)}
GRIDS = {
    "glm": [
        (Design(name, n, trial), "glm")
        for name, sizes in _SIZES.items()
        for n in sizes
        for trial in (True, False)
    ],
    "default": [
        (Design("simulation1", 12, True), "default"),
        (Design("simulation1", 20), "default"),
        (Design("unequal", 50), "default"),
    ],
    "others": [
        (Design("simulation1", 12), "TMLE-Ia"),
        (Design("simulation1", 20), "IPTW"),
        (Design("simulation1", 20), "G-computation"),
        (Design("simulation1", 32), "cross-fitted"),
        (Design("rare", 20, True), "unadjusted"),
        (Design("paired", 16, True), "glm"),
        (Design("unequal", 20, True, target="individual"), "TMLE-II"),
        (Design("wide", 16), "glm"),
        (Design("wide", 20, True, {"share": 0.25}), "glm"),
        (Design("wide", 16, True), "adaptive"),
        (Design("paired", 16, True), "adaptive"),
        (Design("simulation1", 12, True), "adaptive"),
        (Design("rare", 20, True), "adaptive"),
        (Design("skewed", 20, True), "adaptive"),
    ],
    "sets": [
        (Design("matched", clusters, True, kinds), estimator)
        for kinds in ({"first": (1, 1), "second": (1, 3)}, {"first": (2, 1), "second": (1, 2)})
        for clusters in (36, 126)
        for estimator in ("unadjusted", "glm", "adaptive")
    ],
    "limits": [
        (Design("simulation1", 6, True), "glm"),
        (Design("simulation1", 8), "glm"),
        (Design("wide", 20, True, {"share": 0.15}), "glm"),
        (Design("rare", 12, True, {"intercept": -5.5}), "glm"),
        (Design("unequal", 12, True, {"largest": 1000}, "individual"), "glm"),
        (Design("simulation1", 50, False, {"confounding": 4}), "glm"),
    ],
}


def repetition(design, estimator, rng):
    while (frame := design.draw(rng)).Y.nunique() == 1:  # a study without any event is refused
        pass
    study = design.study(frame)
    result = ESTIMATORS[estimator](design).fit(study)
    rows = [
        record("auto", result, warned=bool(result.warnings)),
        with_influence_variance(result, "difference"),
    ]
    return rows + [record("auto", result, "ratio") for name in result.table.index if name == "ratio"]


def main():
    settings = options(__doc__, 1000, grid={"choices": list(GRIDS), "default": "glm"})
    table = []
    for design, estimator in GRIDS[settings.grid]:
        if settings.only not in f"{design} {estimator}":
            continue
        rows = simulate(f"coverage {design} {estimator}", partial(repetition, design, estimator), settings)
        groups, cells = dict(list(rows.groupby(["estimator", "contrast"]))), []
        for key in (("auto", "difference"), ("influence", "difference"), ("auto", "ratio")):
            summary = performance(groups[key], design.truth()[key[1]]) if key in groups else None
            cells += [percent(summary, "coverage"), f"{summary['width']:.2f}"] if summary else ["", ""]
        table.append([design, estimator, *cells, f"{100 * rows.warned.dropna().mean():.0f}"])
    print_table(
        ["design", "estimator", "auto", "width", "influence", "width", "ratio, auto", "width", "warned"],
        table,
    )


if __name__ == "__main__":
    main()
