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
