import numpy as np
import pytest

from benchmarks.designs import Design
from libraries import GLM
from superlearner_h import Pooled
from tests.helpers import difference, trial
from tmle import TMLE, AdaptiveTMLE, Unadjusted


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


@pytest.mark.parametrize("model", ["I", "II"])
@pytest.mark.parametrize("size", [10, 25])
def test_dropout_that_follows_a_clusters_level_is_no_worse_than_dropping(model, size):
    design = Design("level", 600, True, {"size": size})
    data = design.draw(np.random.default_rng(0))
    whole = data.assign(Y=np.where(data.A == 1, data.Y1, data.Y0))
    estimator = TMLE(model, outcome_learner=Pooled(GLM()), variance="influence")
    full, adjusted = (estimator.fit(design.study(each)) for each in (whole, data))
    pooled_bias = data.Y[data.A == 1].mean() - whole.Y[data.A == 1].mean()
    assert abs(difference(adjusted).estimate - difference(full).estimate) < pooled_bias / 5
    assert not adjusted.warnings


def test_in_tiny_clusters_such_dropout_draws_a_warning_and_other_dropout_does_not():
    level, other = (Design(name, 400, True, {"size": 4}) for name in ("level", "dropout"))
    with pytest.warns(UserWarning, match="goes with their cluster's level"):
        Unadjusted().fit(level.study(level.draw(np.random.default_rng(0))))
    assert not Unadjusted().fit(other.study(other.draw(np.random.default_rng(0)))).warnings


@pytest.mark.slow
def test_auto_counts_the_first_stages_fit_as_the_jackknife_does():
    design, ratios = Design("window", 60, True, {"size": 15}), []
    for seed in range(4):
        study = design.study(design.draw(np.random.default_rng(seed)))
        auto, jackknife = (
            difference(Unadjusted(missingness_learner=GLM(), variance=each).fit(study)).std_error
            for each in ("auto", "jackknife")
        )
        ratios.append(auto / jackknife)
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("variance", ["auto", "influence"])
@pytest.mark.parametrize("size", [1, 12])
def test_clusters_without_an_outcome_give_no_degrees_of_freedom(size, variance):
    data = Design("silent", 20, True, {"size": size, "heard": 3}).draw(np.random.default_rng(0))
    with pytest.warns(UserWarning, match="an arm counts as only"):
        result = Unadjusted(variance=variance).fit(trial(data, outcome="Y", covariates=[]))
    assert result.degrees_of_freedom["difference"] == pytest.approx(4, abs=0.3)
