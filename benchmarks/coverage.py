"""Coverage and width of `variance="auto"`, with `"influence"` beside it."""

from functools import partial

import numpy as np

from benchmarks import cases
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
_UNEVEN = ((4, 2), (3, 3), (2, 4), (6, 2))
# Case, its settings, and changes to its roles.
CASES = {
    "designs": {
        "24 in four strata": (cases.stratified, {}, {}),
        "the same, strata ignored": (cases.stratified, {}, {"strata": None, "assignment_probability": 0.5}),
        "24 in four strata, binary": (cases.stratified, {"binary": True}, {}),
        "26 in uneven strata": (cases.stratified, {"counts": _UNEVEN}, {}),
        "24 in strata of two": (cases.stratified, {"counts": ((1, 1),) * 12}, {}),
        "78 in uneven strata": (cases.stratified, {"counts": _UNEVEN * 3}, {"target": "individual"}),
        "three arms of 10": (cases.several, {}, {}),
        "three arms of 90, observational": (cases.several, {"counts": (30, 30, 30), "trial": False}, {}),
        "factorial of 24": (cases.factorial, {}, {}),
        "among the treated of 60": (cases.among_treated, {}, {}),
    },
    "outcomes": {
        "events of totals in 20": (cases.totals, {}, {}),
        "rate ratio in 20": (cases.rates, {}, {}),
        "rate difference in 20, pooled": (cases.rates, {"row": "difference"}, {"target": "individual"}),
        "risk by a horizon in 30": (cases.censored, {}, {}),
        "the same, by Kaplan-Meier": (cases.censored, {}, {"covariates": []}),
        "restricted mean in 30, even censoring": (
            cases.censored,
            {"summary": "mean", "dependent": False},
            {"covariates": []},
        ),
    },
    "within": {
        "wedge of 12": (cases.wedge, {}, {}),
        "wedge of 12, with a baseline": (cases.wedge, {}, {"baseline": 0}),
        "crossover of 12": (cases.crossover, {}, {}),
        "confounded individuals in 40": (cases.individual, {}, {}),
        "individuals randomized within 20": (cases.individual, {"clusters": 20, "randomized": True}, {}),
    },
}


def case_repetition(draw, settings, changes, rng):
    """Fit `Unadjusted` where it is unbiased, and `TMLE`. With several rows, also see if all hold together."""
    case, rows = draw(rng, **settings), []
    study = case.study(**changes)
    is_trial = study.strata is not None or study.assignment_probability is not None
    population = "treated" if draw is cases.among_treated else "all"
    estimators = {"Unadjusted": Unadjusted()} if is_trial else {}
    if study.covariates:
        learner = None if is_trial else "glm"
        estimators["TMLE"] = TMLE(outcome_learner="glm", propensity_learner=learner, population=population)
    for name, estimator in estimators.items():
        result, truth = estimator.fit(study), np.array(list(case.truth.values()))
        single, together = (each.loc[list(case.truth)] for each in (result.table, result.simultaneous()))
        holds = [(each.ci_lower <= truth) & (truth <= each.ci_upper) for each in (single, together)]
        rows.append(
            {
                "estimator": name,
                "bias": np.mean(single.estimate - truth),
                "coverage": holds[0].mean(),
                "together": float(holds[1].all()) if result.table.index.nlevels > 1 else None,
                "width": np.mean(single.ci_upper - single.ci_lower),
            }
        )
    return rows


def print_cases(settings):
    table = []
    for name, case in CASES[settings.grid].items():
        if settings.only in name:
            rows = simulate(f"coverage {name}", partial(case_repetition, *case), settings)
            for estimator, found in rows.groupby("estimator", sort=False):
                shares = [found[key].astype(float) for key in ("coverage", "together")]
                cells = [f"{100 * each.mean():.1f}" if each.notna().all() else "" for each in shares]
                table.append(
                    [name, estimator, f"{found.bias.mean():.3f}", *cells, f"{found.width.median():.3f}"]
                )
    print_table(["design", "estimator", "bias", "coverage", "simultaneous", "width"], table)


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
    settings = options(__doc__, 1000, grid={"choices": [*GRIDS, *CASES], "default": "glm"})
    if settings.grid in CASES:
        print_cases(settings)
        return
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
