"""Bounds on the nuisance functions keep an estimate sane, and do not bias it."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from libraries import GLM
from superlearner_h import ClusterLevel, Pooled
from tmle import IPTW, TMLE, GComputation, Rate, Study, Unadjusted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROLES = {"cluster": "id", "exposure": "A", "outcome": "Y", "covariates": ["Z"]}


def difference(estimator, study):
    return estimator.fit(study).table.loc["difference"]


def trial_with_a_far_cluster():
    """The rate rises with Z and then levels off, and one cluster's Z is far beyond the rest."""
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(12), 25)
    level = np.append(rng.uniform(0, 2, 11), 30)[cluster]
    time = rng.uniform(0.5, 2, 300)
    events = rng.poisson(0.2 * time * np.exp(0.8 * np.minimum(level, 2)))
    data = pd.DataFrame({"id": cluster, "A": cluster % 2, "Z": level, "T": time, "Y": events})
    return Study(data, **ROLES | {"outcome": Rate("Y", "T")}, randomized=True)


@pytest.mark.parametrize("model", ["I", "II"])
@pytest.mark.parametrize("cross_fit", [False, True])
@pytest.mark.parametrize("learner", [None, Pooled(GLM())])
def test_a_far_covariate_does_not_explode_a_rate(learner, cross_fit, model):
    study = trial_with_a_far_cluster()
    found = difference(TMLE(model, outcome_learner=learner, cross_fit=cross_fit), study)
    plain = difference(Unadjusted(), study)
    assert abs(found.estimate) < 3 * plain.std_error
    assert found.std_error < 3 * plain.std_error


@pytest.mark.parametrize("skewed", [False, True])
def test_g_computation_with_a_linear_model_is_least_squares(skewed):
    rng = np.random.default_rng(1)
    level = rng.lognormal(size=500) if skewed else rng.uniform(-2, 2, 500)
    arm = rng.random(500) < expit(-1.5 * (level - level.mean()).clip(-2, 2))
    outcome = 2 + 3 * arm + 2 * level + rng.normal(0, 0.3, 500)
    data = pd.DataFrame({"id": range(500), "A": arm, "Z": level, "Y": outcome})
    slopes = np.linalg.lstsq(np.column_stack([arm, level, np.ones(500)]), outcome, rcond=None)[0]
    found = difference(GComputation(outcome_learner=ClusterLevel(GLM())), Study(data, **ROLES))
    assert found.estimate == pytest.approx(slopes[0], rel=1e-8)


def test_predictions_may_pass_the_observed_range():
    rng = np.random.default_rng(0)
    level = rng.uniform(-2, 2, 200)
    arm = rng.logistic(size=200) > 4 * level
    outcome = rng.normal(level + 3 * arm, 0.3)
    data = pd.DataFrame({"id": range(200), "A": arm, "Z": level, "Y": outcome})
    slopes = np.linalg.lstsq(np.column_stack([arm, level, np.ones(200)]), outcome, rcond=None)[0]
    found = difference(GComputation(outcome_learner=ClusterLevel(GLM())), Study(data, **ROLES))
    assert slopes @ [1, 2, 1] > outcome.max() + 1
    assert found.estimate == pytest.approx(slopes[0], rel=1e-8)


def rare_exposure(slope):
    rng = np.random.default_rng(2)
    level = rng.uniform(-1.7, 1.7, 12_000)
    arm = rng.random(12_000) < expit(-4.3 + slope * level)
    outcome = level + arm * level + rng.normal(0, 0.5, 12_000)
    return pd.DataFrame({"id": range(12_000), "A": arm, "Z": level, "Y": outcome})


@pytest.mark.parametrize("treated", [True, False])
@pytest.mark.parametrize("kind", [TMLE, IPTW])
def test_a_rare_arm_keeps_its_scores(kind, treated):
    study = Study(rare_exposure(0.5), **ROLES, treated=treated)
    learners = {"propensity_learner": "glm"} | ({"outcome_learner": "glm"} if kind is TMLE else {})
    found = difference(kind(**learners), study)
    unbounded = difference(kind(**learners, propensity_bounds=(0, 1)), study)
    assert found.estimate == pytest.approx(unbounded.estimate)
    assert abs(found.estimate) < 3 * found.std_error < 0.5


def test_a_rare_coin_toss_is_not_said_to_lack_overlap():
    result = IPTW(propensity_learner="glm").fit(Study(rare_exposure(0), **ROLES))
    assert result.diagnostics.truncated_share == 0
    assert "almost determine" not in str(result)


@pytest.mark.parametrize(("clusters", "floor"), [(200, 0.025), (4000, 5 / np.sqrt(4000) / np.log(4000))])
def test_a_balanced_study_has_the_published_bounds(clusters, floor):
    rng = np.random.default_rng(3)
    level = rng.normal(size=clusters)
    arm = np.argsort(np.argsort(4 * level + rng.logistic(size=clusters))) >= clusters / 2
    data = pd.DataFrame({"id": range(clusters), "A": arm, "Z": level, "Y": level + rng.normal(size=clusters)})
    study, learner = Study(data, **ROLES), ClusterLevel(GLM())
    default = IPTW(propensity_learner=learner).fit(study)
    stated = IPTW(propensity_learner=learner, propensity_bounds=(floor, 1 - floor)).fit(study)
    assert default.diagnostics.truncated_share > 0
    np.testing.assert_allclose(default.table, stated.table, rtol=1e-7)
