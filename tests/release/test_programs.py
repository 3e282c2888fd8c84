"""An analysis of each design and outcome, written for a release, still gives an estimate and an interval."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from tmle import (
    IPTW,
    TMLE,
    AdaptiveTMLE,
    GComputation,
    Proportion,
    Rate,
    Study,
    Survival,
    Unadjusted,
    randomization_test,
)

TRIAL = {"assignment_probability": "observed"}
INDIVIDUAL = {"exposure_level": "individual"}
# Each design's exposure, as an expression in the columns of `_people`, and its roles.
DESIGNS = {
    "observational": ("Z + luck > 0", {}),
    "parallel": ("id % 2 == 0", {"assignment_probability": 0.5}),
    "probability column": ("id % 4 < 4 * p", {"assignment_probability": "p"}),
    "pairs": ("id % 2 == 0", {"block": "pair", "assignment_probability": 0.5}),
    "unequal sets": ("id % 4 < 4 * p", {"block": "set", **TRIAL}),
    "strata": ("id % 4 < 4 * p", {"strata": "stratum"}),
    "three arms": ("id % 3", {"control": 0, **TRIAL}),
    "factorial": ("id % 2 == 0", {"exposure": ["A", "B"], "assignment_probability": 0.5}),
    "wedge": ("id % 4 < t", {"period": "t", **TRIAL}),
    "wedge with a baseline": ("id % 4 < t", {"period": "t", "baseline": 0, **TRIAL}),
    "stratified wedge": ("id % 4 < t", {"period": "t", "strata": "stratum"}),
    "crossover": ("(id + t) % 2 == 0", {"period": "t", **TRIAL}),
    "paired surveys": ("id % 2 == 0", {"period": "t", "block": "pair", **TRIAL}),
    "observational panel": ("(Z + luck + t > 2) & (t > 0)", {"period": "t", "baseline": 0}),
    "individuals": ("W + chance > 0", INDIVIDUAL),
    "sites": ("person % 4 < 4 * p", {"strata": "id", **INDIVIDUAL}),
}
OUTCOMES = {
    "number": "Y",
    "risk": "ill",
    "dropout": "gappy",
    "totals": Proportion("events", "trials"),
    "rate": Rate("events", "time"),
    "survival": Survival("time", "ill", 1),
}


def _people(periods):
    rng = np.random.default_rng(23)
    cells = np.repeat(np.arange(24 * periods), 4 * rng.integers(3, 6, 24 * periods))
    data = pd.DataFrame(dict(zip(["id", "t"], np.divmod(cells, periods), strict=True)))
    data = data.assign(pair=data.id // 2, set=data.id // 4, stratum=data.id // 12, B=data.id // 2 % 2)
    data = data.assign(p=0.25 + 0.25 * data.stratum, person=data.groupby(cells).cumcount())
    Z, luck, level = rng.normal(size=(3, 24))[:, data.id]
    W, chance = rng.normal(size=(2, len(data)))
    return data.assign(Z=Z, luck=luck, level=level, W=W, chance=chance), rng


def study(design, outcome):
    exposure, roles = DESIGNS[design]
    data, rng = _people(4 if "period" in roles else 1)
    data["A"] = data.eval(exposure) * 1
    signal = data.eval("0.5 * W + 0.3 * Z + 0.3 * level + 0.2 * t + 0.4 * stratum + 0.4 * A - 0.6")
    data = data.assign(Y=rng.normal(signal), ill=(rng.random(len(data)) < expit(signal)) * 1, trials=5)
    data = data.assign(events=rng.binomial(5, expit(signal)), time=rng.uniform(0.2, 2, len(data)))
    data["gappy"] = data.Y.mask(rng.random(len(data)) < expit(data.W + data.A / 2 - 2))
    roles = {"cluster": "id", "exposure": "A", "covariates": ["W", "Z"]} | roles
    return Study(data, outcome=OUTCOMES[outcome], **roles)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.slow
def test_each_design_and_outcome_is_still_analyzed(design, outcome):
    analyzed = study(design, outcome)
    is_trial = analyzed.strata is not None or analyzed.assignment_probability is not None
    glms = {"outcome_learner": "glm", "propensity_learner": None if is_trial else "glm"}
    estimators = [Unadjusted(), TMLE(variance="influence", **glms)]
    if outcome == "number":
        estimators += [
            TMLE("II", **glms),
            Unadjusted(variance="jackknife"),
            GComputation(outcome_learner="glm"),
            IPTW(propensity_learner="glm", variance="influence"),
        ]
        if is_trial:
            estimators.append(AdaptiveTMLE())
    for estimator in estimators:
        table = estimator.fit(analyzed).table
        differences = table[table.index.get_level_values(-1) == "difference"]
        assert len(differences) > 0, estimator
        assert differences.eval("ci_lower < estimate < ci_upper").all(), estimator
    if outcome == "number" and is_trial and len(differences) == 1:
        test = randomization_test(analyzed, learner="glm", draws=500)
        assert test.ci_lower < test.estimate < test.ci_upper
