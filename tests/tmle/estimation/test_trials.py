"""Adaptive pre-specification, and blocks."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from libraries import GLM, Mean
from superlearner_h import ClusterLevel, SuperLearner
from tests.helpers import difference, simulate, study_of, trial
from tmle import TMLE, AdaptiveTMLE, Unadjusted


@pytest.mark.parametrize("model", ["I", "II"])
def test_the_default_candidates_find_the_predictive_covariate(people, model):
    result = AdaptiveTMLE(model).fit(
        trial(people.assign(score=people.score + 9 * people.Z), covariates=["Z", "kind"])
    )
    risks = result.candidate_risks["outcome"]
    assert list(risks.index) == ["none", "Z", "kind", "all individual-level", "all"]
    assert result.selected["outcome"] == risks.idxmin() in {"Z", "all"}
    assert result.variance_saved > 0.8
    assert "Variance saved" in str(result)


@pytest.mark.parametrize("model", ["I", "II"])
def test_a_small_trial_adjusts_for_several_individual_covariates_at_once(model):
    """With the known score, that choice is the analysis of covariance, by weighted least squares."""
    people = simulate(16, sizes=(10, 20))
    V, noise = np.random.default_rng(1).normal(size=(2, len(people)))
    V += np.random.default_rng(2).normal(size=16)[people.id]
    people = people.assign(V=V, score=people.A + people.W + V + noise)
    study = trial(people, covariates=["W", "V", "Z"], outcome_bounds=(-50, 50))
    result = AdaptiveTMLE(model).fit(study)
    assert result.selected["outcome"] == "all individual-level"
    alone = TMLE(model, outcome_learner=result.outcome_ensemble.library).fit(study)
    ancova = LinearRegression().fit(
        people[["A", "W", "V"]], people.score, 1 / people.groupby("id").id.transform("size")
    )
    assert difference(alone).estimate == pytest.approx(ancova.coef_[0])


def test_individual_covariates_are_not_combined_without_the_rows_for_it():
    result = AdaptiveTMLE().fit(trial(simulate(12, sizes=(2, 5)), covariates=["W", "kind"]))
    assert list(result.candidate_risks["outcome"].index) == ["none", "W", "kind"]


def test_a_choice_among_k_candidates_counts_as_ln_k_parameters(people):
    once, thrice = (
        AdaptiveTMLE(candidates=dict.fromkeys(names, GLM())).fit(trial(people)) for names in ("a", "abc")
    )
    expected = difference(once).std_error * np.sqrt(1 + np.log(3) / 30)
    assert difference(thrice).std_error == pytest.approx(expected)


@pytest.mark.slow
def test_an_ensemble_is_a_candidate(people):
    ensemble = SuperLearner([Mean(), GLM()], cv=2)
    result = AdaptiveTMLE(candidates={"none": ClusterLevel(GLM(), []), "blend": ensemble}).fit(trial(people))
    assert result.selected["outcome"] == "blend"
    assert list(result.outcome_ensemble.weights_.index) == ["mean_pooled", "glm_pooled"]


def test_adaptive_adjustment_is_for_trials(people):
    with pytest.raises(ValueError, match="for randomized trials"):
        AdaptiveTMLE().fit(study_of(people))


def test_blocks_stay_whole_in_the_folds(people):
    sets = people.id.groupby(people.A).rank(method="dense").clip(upper=13)
    study = trial(people.assign(set=sets), block="set")
    folds = TMLE(outcome_learner=SuperLearner("glm", cv=4)).fit(study).outcome_ensemble.folds_
    assert len(set(zip(sets, folds, strict=True))) == 13


def test_the_effect_is_named_in_words(people):
    assert "cluster-average" in Unadjusted().fit(trial(people)).estimand
    estimand = Unadjusted(sample_effect=True).fit(trial(people, target="individual")).estimand
    assert "individual-average" in estimand
    assert "the study's own clusters" in estimand
