"""Adaptive pre-specification, missing outcomes and subgroups."""

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

from benchmarks.designs import Design
from libraries import GLM, Mean
from superlearner_h import ClusterLevel, Pooled, SuperLearner
from tests.helpers import difference, simulate, study_of
from tmle import TMLE, AdaptiveTMLE, Unadjusted, subgroup_effects
from tmle._selection import Choice


def trial(data, **changes):
    return study_of(data, **{"assignment_probability": 0.5, "outcome": "score"} | changes)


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


def test_a_close_choice_widens_the_interval_and_a_wild_loser_does_not():
    """Two equal, independent risks with standard error s flatter their winner by s / √π."""
    losses = np.random.default_rng(0).chisquare(1, 400)
    twin, wild = np.roll(losses, 1), np.append(1e6, losses[1:])
    expected = stats.sem(losses) / np.sqrt(np.pi) / losses.mean()
    assert Choice(["a", "b"], np.array([losses, twin])).optimism() - 1 == pytest.approx(expected, rel=0.1)
    assert Choice(["a", "b"], np.array([losses, 2 * losses])).optimism() == pytest.approx(1)
    assert Choice(["a", "b"], np.array([losses, wild])).optimism() < 1.01
    rivals = [Choice(["a", "b"], np.array([losses, other])).rivals() for other in (twin, 2 * losses, losses)]
    assert rivals == pytest.approx([1, 0, 0], abs=0.01)


def test_an_ensemble_is_a_candidate(people):
    ensemble = SuperLearner([Mean(), GLM()], cv=2)
    result = AdaptiveTMLE(candidates={"none": ClusterLevel(GLM(), []), "blend": ensemble}).fit(trial(people))
    assert result.selected["outcome"] == "blend"
    assert list(result.outcome_ensemble.weights_.index) == ["mean_pooled", "glm_pooled"]


def test_adaptive_adjustment_is_for_trials(people):
    with pytest.raises(ValueError, match="for randomized trials"):
        AdaptiveTMLE().fit(study_of(people))


def test_blocks_stay_whole_in_the_folds(people):
    study = trial(people.assign(set=np.minimum(people.id // 2, 12)), block="set")
    folds = TMLE(outcome_learner=SuperLearner("glm", cv=4)).fit(study).outcome_ensemble.folds_
    assert len(set(zip(np.minimum(people.id // 2, 12), folds, strict=True))) == 13


def test_the_effect_is_named_in_words(people):
    assert "cluster-average" in Unadjusted().fit(trial(people)).estimand
    estimand = Unadjusted(sample_effect=True).fit(trial(people, target="individual")).estimand
    assert "individual-average" in estimand
    assert "the study's own clusters" in estimand


@pytest.mark.parametrize("model", ["I", "II"])
@pytest.mark.parametrize(("clusters", "size"), [(8000, 4), (160, 200)])
def test_missing_outcomes_are_adjusted_for(model, clusters, size):
    design = Design("dropout", clusters, True, {"size": size})
    data = design.draw(np.random.default_rng(0))
    whole = data.assign(Y=np.where(data.A == 1, data.Y1, data.Y0))
    estimator = TMLE(model, outcome_learner=Pooled(GLM()), variance="influence")
    studies = design.study(whole), design.study(data), design.study(data, missing_outcomes="drop")
    full, adjusted, dropped = (estimator.fit(study) for study in studies)
    errors = [abs(difference(each).estimate - difference(full).estimate) for each in (adjusted, dropped)]
    assert errors[0] < errors[1] / 5
    notes = " ".join(adjusted.notes)
    assert f"{data.Y[data.A == 1].isna().sum():,} of {data.A.sum():,} treated" in notes
    assert "missing at random given the arm and 'M'" in notes
    assert "M" not in adjusted.outcome_ensemble.feature_names_in_


@pytest.mark.parametrize("estimator", [Unadjusted(), TMLE("II", outcome_learner="glm"), AdaptiveTMLE()])
def test_a_cluster_with_no_observed_outcome_stays(people, estimator):
    result = estimator.fit(
        trial(people.assign(score=people.score.mask((people.id == 3) | (people.index % 9 == 0))))
    )
    assert len(result.influence_curve) == 30
    assert np.isfinite(difference(result)).all()
    assert "1 cluster with no observed outcome" in " ".join(result.notes)


def test_subgroups_of_clusters_are_independent_studies():
    data = simulate(100).assign(high=lambda data: data.Z > 0)
    estimator = Unadjusted(variance="influence")
    effects = subgroup_effects(trial(data), estimator, by="high")
    low, high = (difference(estimator.fit(trial(part))) for _, part in data.groupby("high"))
    error = np.hypot(low.std_error, high.std_error)
    np.testing.assert_allclose(effects.table, [low, high])
    np.testing.assert_allclose(effects.differences.iloc[0, :2], [high.estimate - low.estimate, error])
    assert effects.p_value == pytest.approx(2 * stats.norm.sf(abs(high.estimate - low.estimate) / error))


def test_subgroups_of_people_share_their_clusters(people):
    people = people.assign(odd=people.index % 2)
    means = people.groupby(["id", "A", "odd"]).score.mean().unstack()
    gaps = (means[1] - means[0]).rename("score").reset_index()
    expected = difference(Unadjusted(variance="influence").fit(trial(gaps, covariates=[])))
    effects = subgroup_effects(trial(people), Unadjusted(variance="influence"), by="odd")
    np.testing.assert_allclose(effects.differences.iloc[0], expected)
    assert "1 minus 0" in str(effects)


@pytest.mark.parametrize(
    ("by", "message"), [("W", "2 to 20"), ("A", "before the exposure"), ("knd", "'kind'")]
)
def test_bad_subgroups_are_named(people, by, message):
    with pytest.raises(ValueError, match=message):
        subgroup_effects(trial(people), Unadjusted(), by=by)
