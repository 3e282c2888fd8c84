"""A released analysis keeps its point estimate. `estimates.json` has those of release d2d3b27."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import simulate, study_of
from tmle import IPTW, TMLE, AdaptiveTMLE, GComputation, Unadjusted

GLMS = {"outcome_learner": "glm", "propensity_learner": "glm"}
PAPER = {"outcome_learner": "paper", "propensity_learner": "paper"}
PAIRS = {"block": "pair", "exposure": "second", "assignment_probability": 0.5}
ANALYSES = {
    "default": (TMLE(), {}),
    "default, continuous": (TMLE(), {"outcome": "score"}),
    "paper, model II": (TMLE("II", fluctuation="difference", **PAPER), {}),
    "cross-fitted": (TMLE(cross_fit=True, **GLMS), {"outcome": "score", "target": "individual"}),
    "IPTW": (IPTW(propensity_learner="glm"), {}),
    "G-computation": (GComputation(outcome_learner="glm"), {"outcome": "score"}),
    "unadjusted pairs": (Unadjusted(), PAIRS | {"target": "individual"}),
    "pairs": (TMLE(outcome_learner="glm"), PAIRS),
    "pairs, with a fitted score": (TMLE(**GLMS), PAIRS | {"assignment_probability": None}),
    "adaptive": (AdaptiveTMLE(), {"assignment_probability": 0.5}),
}


def means(name):
    estimator, design = ANALYSES[name]
    data = simulate(48, sizes=(3, 9)).assign(pair=lambda data: data.id // 2, second=lambda data: data.id % 2)
    return estimator.fit(study_of(data, covariates=["W", "Z", "kind"], **design)).table.estimate[:2].tolist()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ANALYSES)
def test_the_arms_means_are_as_released(name):
    released = json.loads(Path(__file__).with_name("estimates.json").read_text("utf-8"))
    np.testing.assert_allclose(means(name), released[name], rtol=1e-7)
