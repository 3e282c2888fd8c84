"""Blocks whose shares of exposed clusters differ."""

import numpy as np
import pandas as pd
import pytest

from libraries import GLM, Mean
from superlearner_h import ClusterLevel
from tests.helpers import difference, study_of
from tmle import IPTW, TMLE, AdaptiveTMLE, GComputation, Unadjusted, subgroup_effects


def matched(*kinds):
    """The exposure does nothing, and each kind of set has a baseline of its own."""
    random, rows, cluster = np.random.default_rng(0), [], 0
    for block, (arms, baseline) in enumerate(kinds):
        for arm in arms:
            cluster, level = cluster + 1, baseline + 0.3 * random.normal()
            rows += [(block, cluster, arm, *random.normal((0, level))) for _ in range(random.integers(4, 9))]
    return pd.DataFrame(rows, columns=["set", "id", "A", "W", "Y"])


DATA = matched(*[([1, 0], 0), ([1, 0, 0, 0], 3), ([1, 1, 0], -2), ([1, 0, 0], 6)] * 8)


def study(data=DATA, **changes):
    return study_of(data, covariates=["W"], block="set", **changes)


def hajek(data, weights, shares):
    inverse = weights / np.where(data.A == 1, shares, 1 - shares)
    return [np.average(data.Y[arm == data.A], weights=inverse[arm == data.A]) for arm in (1, 0)]


def shares_of(data):
    return data.set.map(data.drop_duplicates("id").groupby("set").A.mean())


@pytest.mark.parametrize("target", ["cluster", "individual"])
def test_unadjusted_weights_by_the_inverse_of_the_blocks_share(target):
    result = Unadjusted().fit(study(target=target))
    weights = 1 if target == "individual" else 1 / DATA.groupby("id").id.transform("size")
    np.testing.assert_allclose(result.table.estimate[:2], hajek(DATA, weights, shares_of(DATA)))
    np.testing.assert_allclose(result.propensity_scores, shares_of(DATA).groupby(DATA.id).first())
    assert not result.warnings


@pytest.mark.parametrize("probability", [None, 0.4])
@pytest.mark.parametrize(
    "estimator",
    [
        Unadjusted(variance="jackknife"),
        TMLE(outcome_learner="glm"),
        TMLE("II", outcome_learner=GLM(), propensity_learner="glm", cross_fit=True),
        TMLE(outcome_learner=GLM(), propensity_learner=Mean(), variance="influence"),
        IPTW(propensity_learner=ClusterLevel(GLM())),
        GComputation(outcome_learner=GLM()),
    ],
    ids=repr,
)
def test_the_sets_baselines_are_no_effect(estimator, probability):
    assert difference(Unadjusted().fit(study_of(DATA, covariates=[]))).estimate < -1
    row = difference(estimator.fit(study(assignment_probability=probability)))
    assert abs(row.estimate) < 0.25
    assert row.ci_lower < 0 < row.ci_upper


def test_the_shares_replace_a_probability_that_contradicts_them(tmp_path):
    result = AdaptiveTMLE().fit(study(assignment_probability=0.5))
    assert abs(difference(result).estimate) < 0.25
    assert "The shares replace assignment_probability=0.5" in " ".join(result.notes)
    result.report(tmp_path / "report.html")
    assert "at random, within the" in (tmp_path / "report.html").read_text()
    triples, estimator = matched(*[([1, 0, 0], 0)] * 10), TMLE(outcome_learner=GLM(), variance="influence")
    wrong, right = (estimator.fit(study(triples, assignment_probability=p)) for p in (0.5, 1 / 3))
    pd.testing.assert_frame_equal(wrong.table, right.table)
    assert set(wrong.notes) - set(right.notes) == {
        "In the blocks of 'set', the share of exposed clusters is 0.3333. That replaces "
        "assignment_probability=0.5."
    }


def test_the_design_score_is_the_simplest_candidate_and_a_column_of_the_others():
    ensemble = IPTW(propensity_learner="glm").fit(study()).propensity_ensemble
    assert list(ensemble.weights_.index) == ["design_score", "glm_cluster"]
    np.testing.assert_allclose(ensemble.cv_predictions_.design_score, shares_of(DATA), atol=1e-6)
    assert np.corrcoef(ensemble.cv_predictions_.glm_cluster, shares_of(DATA))[0, 1] > 0.9


@pytest.mark.parametrize("second", [[1, 0], [1, 0, 0]])
def test_a_block_that_lacks_an_arm_is_named_and_left_out(second):
    data = matched(([0, 0], 0), *[([1, 0], 0), (second, 0)] * 5)
    with pytest.warns(UserWarning, match=r"left out, in 1 block of 'set' \(0\)"):
        result = Unadjusted().fit(study(data))
    data = data[data.set > 0]
    np.testing.assert_allclose(
        result.table.estimate[:2], hajek(data, 1 / data.groupby("id").id.transform("size"), shares_of(data))
    )


def test_subgroups_and_missing_outcomes_keep_the_whole_studys_scores():
    data = DATA.assign(odd=DATA.id % 5 < 2, Y=DATA.Y.mask(DATA.index % 11 == 0))
    assert abs(difference(Unadjusted().fit(study(data))).estimate) < 0.25
    for part in subgroup_effects(study(data), Unadjusted(), by="odd").results.values():
        scores = part.propensity_scores
        np.testing.assert_allclose(scores, shares_of(data).groupby(data.id).first()[scores.index])
