"""Simulation 2 of Balzer et al. (2019): a test-and-treat trial on sexual networks, beside the paper's."""

from functools import partial

import numpy as np
from scipy import stats

from benchmarks.epidemic import trial
from benchmarks.networks import COMMUNITIES, NETWORKS
from benchmarks.runner import options, percent, performance, print_table, record, simulate
from libraries import GLM
from superlearner_h import ClusterLevel, Pooled
from tmle import TMLE, AdaptiveTMLE, Study, Unadjusted

INDIVIDUAL, CLUSTER = ["degree", "risk_group", "partners"], ["prevalence", "assortativity", "components"]
CANDIDATES = {
    "none": Pooled(GLM(), []),
    **{name: Pooled(GLM(), [name]) for name in INDIVIDUAL},
    **{name: ClusterLevel(GLM(), [name]) for name in CLUSTER},
}
_NOTHING, _DEGREE = ClusterLevel(GLM(), []), ClusterLevel(GLM(), ["degree"])
_AS_PUBLISHED = {"fluctuation": "difference", "variance": "influence"}
_ADAPTIVE = {"candidates": CANDIDATES, "fluctuation": "difference", "variance": "cross_validated"}
ESTIMATORS = {
    "Unadjusted": TMLE(outcome_learner=_NOTHING, **_AS_PUBLISHED),
    "IPTW": TMLE(outcome_learner=_NOTHING, propensity_learner=_DEGREE, **_AS_PUBLISHED),
    "G-computation": TMLE(outcome_learner=_DEGREE, **_AS_PUBLISHED),
    "TMLE-I": AdaptiveTMLE("I", **_ADAPTIVE),
    "TMLE-II": AdaptiveTMLE("II", **_ADAPTIVE),
    "Unadjusted()": Unadjusted(),
    "AdaptiveTMLE()": AdaptiveTMLE(),
}
MEASURES = ["bias", "sd", "rmse", "power", "coverage"]
PAPER = {
    True: "0.1 1.6 1.6 66 94, 0.1 1.6 1.6 68 96, 0.1 1.5 1.6 75 93, 0.1 1.3 1.3 83 96, 0.1 1.3 1.3 82 95",
    False: "0.1 1.9 1.9 4 96, 0.0 1.8 1.8 3 97, 0.0 1.8 1.8 6 94, 0.0 1.5 1.5 5 95, 0.0 1.5 1.5 5 95",
}
PAPER_SELECTIONS = {
    ("TMLE-I", "outcome"): [2, 64, 4, 759, 112, 8, 51],
    ("TMLE-I", "propensity"): [830, 36, 38, 8, 33, 25, 30],
    ("TMLE-II", "outcome"): [2, 64, 4, 759, 112, 8, 51],
    ("TMLE-II", "propensity"): [877, 14, 6, 8, 33, 26, 36],
}


def repetition(draw_networks, rng):
    people = trial(rng, draw_networks)
    exposed = rng.permutation(COMMUNITIES)[people.id] < COMMUNITIES // 2
    by_community = people.groupby("id")[["Y1", "Y0"]].mean()
    risks = {**by_community.mean(), **(by_community**2).mean().add_suffix("_squared")}
    rows = []
    for effect in (True, False):
        data = people.assign(A=exposed, Y=np.where(exposed & effect, people.Y1, people.Y0))
        study = Study(
            data,
            cluster="id",
            exposure="A",
            outcome="Y",
            covariates=INDIVIDUAL + CLUSTER,
            assignment_probability=0.5,
        )
        for name, estimator in ESTIMATORS.items():
            result = estimator.fit(study)
            rows.append(record(name, result, effect=effect, **risks, **(result.selected or {})))
    return rows


def main():
    settings = options(__doc__, 1000, networks={"choices": list(NETWORKS), "default": "published"})
    rows = simulate(
        f"simulation2 {settings.networks}", partial(repetition, NETWORKS[settings.networks]), settings
    )
    spread = {arm: np.sqrt(rows[f"{arm}_squared"].mean() - rows[arm].mean() ** 2) for arm in ("Y1", "Y0")}
    print(
        f"Risks: {rows.Y0.mean():.2%} under control (9.1%), {rows.Y1.mean():.2%} under the intervention "
        f"(5.1%). Their standard deviations over communities: {spread['Y0']:.2%} (5.53%) and "
        f"{spread['Y1']:.2%} (3.70%).\n"
    )
    for effect in (True, False):
        truth, table = rows.Y1.mean() - rows.Y0.mean() if effect else 0.0, []
        for name, paper in zip(ESTIMATORS, [*PAPER[effect].split(", "), *["- - - - -"] * 2], strict=True):
            summary = performance(rows[(rows.estimator == name) & (rows.effect == effect)], truth)
            cells = zip(MEASURES, paper.split(), strict=True)
            table.append([name, *(percent(summary, key) + f" ({p})" * (p != "-") for key, p in cells)])
        print_table(
            [
                "with an effect" if effect else "under the null",
                "bias",
                "σ",
                "rMSE",
                "power" if effect else "type I",
                "coverage",
            ],
            table,
        )
    rejects = {
        name: (group.p_value < 0.05).to_numpy() * 100
        for name, group in rows[rows.effect].groupby("estimator")
    }
    for name in ("Unadjusted()", "Unadjusted"):
        gain = rejects["AdaptiveTMLE()"] - rejects[name]
        print(f"AdaptiveTMLE() gains {gain.mean():.1f} ±{stats.sem(gain):.1f} points of power over {name}.\n")
    table = []
    for (name, role), paper in PAPER_SELECTIONS.items():
        chosen = rows[(rows.estimator == name) & rows.effect][role]
        table.append(
            [
                f"{name}, {role}",
                *(f"{1000 * (chosen == c).mean():.0f} ({p})" for c, p in zip(CANDIDATES, paper, strict=True)),
            ]
        )
    print_table(["chosen per 1,000 trials", *CANDIDATES], table)


if __name__ == "__main__":
    main()
