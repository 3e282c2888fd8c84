"""A released analysis keeps its point estimate. Each release's answers are in its folder."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import simulate, study_of
from tests.release import designs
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


def recorded(name):
    return json.loads((Path(__file__).parent / name).read_text("utf-8"))


def means(name):
    estimator, design = ANALYSES[name]
    data = simulate(48, sizes=(3, 9)).assign(pair=lambda data: data.id // 2, second=lambda data: data.id % 2)
    return estimator.fit(study_of(data, covariates=["W", "Z", "kind"], **design)).table.estimate[:2].tolist()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ANALYSES)
def test_the_arms_means_are_as_released(name):
    np.testing.assert_allclose(means(name), recorded("d2d3b27/estimates.json")[name], rtol=1e-7)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("design", "outcome"), designs.CASES)
@pytest.mark.slow
def test_each_design_and_outcome_has_its_released_estimate_and_interval(design, outcome):
    found, released = (
        designs.answers(design, outcome),
        recorded("814a83e/designs.json")[f"{design}, {outcome}"],
    )
    for name, expected in released.items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-6, atol=1e-8, err_msg=name)
