"""Coverage and width of `variance="auto"`, with `"influence"` beside it."""

from functools import partial

import numpy as np

from benchmarks import cases
from benchmarks.designs import Design
from benchmarks.runner import (
    options,
    performance,
    print_table,
    record,
    simulate,
    with_influence_variance,
)
from libraries import GLM
from superlearner_h import ClusterLevel
from tmle import IPTW, TMLE, AdaptiveTMLE, GComputation


def _tmle(library, design, **settings):
    return TMLE(outcome_learner=library, propensity_learner=None if design.trial else library, **settings)


ESTIMATORS = {
    "glm": partial(_tmle, "glm"),
    "default": partial(_tmle, "default"),
    "TMLE-Ia": partial(_tmle, ClusterLevel(GLM())),
    "TMLE-II": partial(_tmle, "glm", model="II"),
    "cross-fitted": partial(_tmle, ClusterLevel(GLM()), cross_fit=True),
    "IPTW": lambda design: IPTW(propensity_learner=ClusterLevel(GLM())),
    "G-computation": lambda design: GComputation(outcome_learner=ClusterLevel(GLM())),
    "adaptive": lambda design: AdaptiveTMLE(),
}
_GENERATORS = ("simulation1", "skewed", "wide", "rare", "unequal", "paired")
# These grids print a row for each generator, and a column for each number of clusters.
BY_SIZE = {
    "trials": ("glm", True, _GENERATORS, (6, 8, 12, 20)),
    "adaptive": ("adaptive", True, _GENERATORS, (6, 12)),
    "observational": ("glm", False, ("simulation1", "skewed", "rare", "unequal"), (12, 50)),
}
_SETS = {"first": (1, 1), "second": (1, 3)}
GRIDS = {
    "others": [
        (Design("simulation1", 12, True), "default"),
        (Design("unequal", 50), "default"),
        (Design("unequal", 20, True, target="individual"), "TMLE-II"),
        (Design("wide", 20, True, {"share": 0.25}), "glm"),
        (Design("matched", 36, True, _SETS), "glm"),
        (Design("simulation1", 12), "TMLE-Ia"),
        (Design("simulation1", 20), "IPTW"),
        (Design("simulation1", 20), "G-computation"),
        (Design("simulation1", 32), "cross-fitted"),
    ],
    "limits": [
        (Design("simulation1", 8), "glm"),
        (Design("wide", 16), "glm"),
        (Design("wide", 20, True, {"share": 0.15}), "glm"),
        (Design("rare", 12, True, {"intercept": -5.5}), "glm"),
        (Design("unequal", 12, True, {"largest": 1000}, "individual"), "glm"),
        (Design("simulation1", 50, False, {"confounding": 4}), "glm"),
    ],
}
_UNEVEN = ((4, 2), (3, 3), (2, 4), (6, 2))
# Case, its settings, and changes to its roles.
CASES = {
    "24 in four strata": (cases.stratified, {}, {}),
    "26 in uneven strata": (cases.stratified, {"counts": _UNEVEN}, {}),
    "24 in strata of two": (cases.stratified, {"counts": ((1, 1),) * 12}, {}),
    "three arms of 10": (cases.several, {}, {}),
    "factorial of 24": (cases.factorial, {}, {}),
    "among the treated of 60": (cases.among_treated, {}, {}),
    "events of totals in 20": (cases.totals, {}, {}),
    "rate ratio in 20": (cases.rates, {}, {}),
    "risk by a horizon in 30": (cases.censored, {}, {}),
    "wedge of 12, with a baseline": (cases.wedge, {}, {"baseline": 0}),
    "crossover of 12": (cases.crossover, {}, {}),
    "confounded individuals in 40": (cases.individual, {}, {}),
    "individuals randomized within 20": (cases.individual, {"clusters": 20, "randomized": True}, {}),
}


def case_repetition(draw, settings, changes, rng):
    """Fit `TMLE`. With several comparisons, also see whether the simultaneous intervals all hold."""
    case = draw(rng, **settings)
    study, truth = case.study(**changes), np.array(list(case.truth.values()))
    is_trial = study.strata is not None or study.assignment_probability is not None
    result = TMLE(
        outcome_learner="glm",
        propensity_learner=None if is_trial else "glm",
        population="treated" if draw is cases.among_treated else "all",
    ).fit(study)
    single, together = (each.loc[list(case.truth)] for each in (result.table, result.simultaneous()))
    holds = [(each.ci_lower <= truth) & (truth <= each.ci_upper) for each in (single, together)]
    several = result.table.index.nlevels > 1
    return [{"coverage": holds[0].mean(), "together": float(holds[1].all()) if several else None}]


def print_cases(settings):
    table = []
    for name, case in CASES.items():
        if settings.only in name:
            rows = simulate(f"coverage {name}", partial(case_repetition, *case), settings).astype(float)
            table.append([name, *(f"{100 * rows[key].mean():.1f}".replace("nan", "") for key in rows)])
    print_table(["design", "coverage", "simultaneous"], table)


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


def measure(design, estimator, settings):
    """Return the cells for auto, the influence curve and auto's ratio, and the percentage that warned."""
    if settings.only not in f"{design} {estimator}":
        return None
    rows = simulate(f"coverage {design} {estimator}", partial(repetition, design, estimator), settings)
    groups, cells = dict(list(rows.groupby(["estimator", "contrast"]))), []
    for key in (("auto", "difference"), ("influence", "difference"), ("auto", "ratio")):
        found = performance(groups[key], design.truth()[key[1]]) if key in groups else None
        cells.append(f"{100 * found['coverage']:.1f} ({found['width']:.2f})" if found else "")
    return [*cells, f"{100 * rows.warned.dropna().mean():.0f}"]


def print_by_size(settings):
    estimator, trial, names, sizes = BY_SIZE[settings.grid]
    rows = {name: [measure(Design(name, n, trial), estimator, settings) for n in sizes] for name in names}
    for index, title in enumerate(["auto", "influence", "ratio, auto"]):
        table = [[name, *(cells[index] if cells else "" for cells in row)] for name, row in rows.items()]
        print_table([title, *sizes], table)


def main():
    settings = options(__doc__, 1000, grid={"choices": [*BY_SIZE, *GRIDS, "designs"], "default": "trials"})
    if settings.grid in GRIDS:
        rows = {f"{each} | {name}": measure(each, name, settings) for each, name in GRIDS[settings.grid]}
        header = ["design", "estimator", "auto", "influence", "ratio, auto", "warned"]
        print_table(header, [[name, *cells] for name, cells in rows.items() if cells])
    else:
        (print_by_size if settings.grid in BY_SIZE else print_cases)(settings)


if __name__ == "__main__":
    main()
