"""What theory promises of the point estimates."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from libraries import GLM, Mean
from superlearner_h import ClusterLevel, Pooled, SuperLearner
from tests.helpers import difference, simulate, study_of, tmle_ia
from tmle import IPTW, TMLE, GComputation, Unadjusted, compare

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GLMS = {"outcome_learner": "glm", "propensity_learner": "glm"}


@pytest.mark.parametrize("model", ["I", "II"])
@pytest.mark.parametrize("fluctuation", ["arms", "difference"])
@pytest.mark.parametrize(("seed", "outcome", "target"), [(1, "Y", "cluster"), (2, "score", "individual")])
def test_the_influence_curve_averages_to_zero(model, fluctuation, seed, outcome, target):
    data = simulate(seed=seed)
    study = study_of(data, outcome=outcome, target=target, weights=1 + data.index % 3)
    curve = TMLE(model, fluctuation=fluctuation, variance="influence", **GLMS).fit(study).influence_curve
    solved = curve if fluctuation == "arms" else curve[["difference"]]
    np.testing.assert_allclose(solved.mean() / solved.std(), 0, atol=1e-8)


@pytest.mark.parametrize(
    "estimator", [TMLE(), TMLE("II", **GLMS), tmle_ia(variance="bootstrap", n_bootstrap=5)]
)
def test_row_order_ids_and_the_scale_of_weights_change_nothing(estimator):
    data = simulate(44, sizes=(2, 6)).assign(w=lambda data: 1 + data.index % 3)
    other = data.assign(id=data.id.map(lambda i: f"v{17 * i % 47}"), w=data.w * 1e3).sample(
        frac=1, random_state=0
    )
    tables = [estimator.fit(study_of(each, weights="w", target="individual")).table for each in (data, other)]
    np.testing.assert_allclose(*tables, rtol=1e-6)


@pytest.mark.parametrize("outcome", ["Y", "score"])
def test_a_linear_change_of_the_outcome_carries_through(people, outcome):
    before, after = (
        difference(TMLE(**GLMS).fit(study_of(data, outcome=outcome)))
        for data in (people, people.assign(**{outcome: 20 + 30 * people[outcome]}))
    )
    np.testing.assert_allclose(after, before * [30, 30, 30, 30, 1], rtol=1e-6)


@pytest.mark.parametrize("design", [{"assignment_probability": 0.5}, {}])
def test_the_models_agree_when_the_score_is_the_same_for_a_whole_cluster(people, design):
    """The paper's Appendix E."""
    people = people.assign(high=people.Z > 0)
    settings = {"outcome_learner": Pooled(GLM(), ["W"] if design else ["high"]), "variance": "influence"}
    one, two = (
        TMLE(model, propensity_learner=None if design else level(GLM(), ["high"]), **settings)
        .fit(study_of(people, covariates=["W", "high"], **design))
        .influence_curve
        for model, level in (("I", ClusterLevel), ("II", Pooled))
    )
    np.testing.assert_allclose(one, two, atol=1e-7)


@pytest.mark.parametrize("model", ["I", "II"])
def test_either_nuisance_model_alone_is_enough(model):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(20_000), 3)
    Z, W = rng.uniform(-2, 2, 20_000)[ids], rng.normal(size=len(ids))
    A = (rng.random(20_000)[ids] < expit(Z)) * 1
    data = pd.DataFrame({"id": ids, "A": A, "W": W, "Z": Z, "Y": rng.binomial(1, expit(Z + W + 0.4 * A))})
    truth, study = np.mean(expit(Z + W + 0.4) - expit(Z + W)), study_of(data)

    def error(outcome, propensity):
        learners = {
            "outcome_learner": Pooled(GLM(), outcome),
            "propensity_learner": ClusterLevel(GLM(), propensity),
        }
        row = difference(TMLE(model, variance="influence", **learners).fit(study))
        return abs(row.estimate - truth) / row.std_error

    assert error(None, []) < 4
    assert error([], None) < 4
    assert error([], []) > 30


def test_the_simple_estimators_equal_plain_calculations(people):
    study, means = study_of(people), people.groupby("id")[["A", "W", "Z", "Y"]].mean()
    score = GLM().fit(means[["W", "Z"]], means.A).predict(means[["W", "Z"]])
    regression = GLM().fit(means[["A", "W", "Z"]], means.Y)
    expected = {
        Unadjusted(): [means.Y[arm == means.A].mean() for arm in (1, 0)],
        IPTW(propensity_learner=ClusterLevel(GLM())): [
            np.average(means.Y, weights=w) for w in (means.A / score, (1 - means.A) / (1 - score))
        ],
        GComputation(outcome_learner=ClusterLevel(GLM())): [
            regression.predict(means[["A", "W", "Z"]].assign(A=arm)).mean() for arm in (1, 0)
        ],
    }
    table = compare(study, list(expected))
    for (estimator, (treated, control)), listed in zip(expected.items(), table.estimate, strict=True):
        odds = treated / (1 - treated) / (control / (1 - control))
        rows = [treated, control, treated - control, treated / control, odds]
        np.testing.assert_allclose(estimator.fit(study).table.estimate, rows, rtol=1e-6)
        assert listed == pytest.approx(treated - control)


def test_one_row_per_cluster_with_sizes_as_weights(people):
    means = people.groupby("id", as_index=False).agg(
        **{name: (name, "mean") for name in ("A", "W", "Z", "Y")}, n=("Y", "size")
    )
    rows, clusters = study_of(people, target="individual"), study_of(means, target="individual", weights="n")
    np.testing.assert_allclose(tmle_ia().fit(clusters).table, tmle_ia().fit(rows).table, rtol=1e-6)
    weighted = study_of(means, weights="n")
    np.testing.assert_allclose(tmle_ia().fit(weighted).table, tmle_ia().fit(rows).table, rtol=1e-6)


def test_no_events_in_an_arm(people):
    for estimator in (TMLE(**GLMS), Unadjusted(), tmle_ia(variance="jackknife")):
        result = estimator.fit(study_of(people.assign(Y=people.Y * (1 - people.A))))
        assert np.isfinite(difference(result)).all()
        assert result.table.loc["ratio"].isna().all()
        assert "an arm has no events" in " ".join(result.notes)


def test_a_perfect_predictor_of_the_exposure_is_truncated_with_a_warning(people):
    with pytest.warns(UserWarning, match="30 of 30 propensity scores were truncated.*extrapolation"):
        result = tmle_ia().fit(study_of(people.assign(Z=people.A + people.Z / 100)))
    assert result.diagnostics.truncated_share == 1


def test_the_paper_library_is_pooled_for_the_outcome_and_not_for_the_score(people):
    learner = SuperLearner("paper", cv=3)
    result = TMLE(outcome_learner=learner, propensity_learner=learner).fit(study_of(people))
    assert set(result.outcome_ensemble.summary().level) == {"pooled"}
    assert set(result.propensity_ensemble.summary().level) == {"cluster"}
    np.testing.assert_allclose(result.propensity_ensemble.predict_clusters(people), result.propensity_scores)
    assert not hasattr(learner, "weights_")


def test_cross_fitting_predicts_each_cluster_without_it(people):
    folds, exposed = people.id % 3, people.groupby("id").A.first()
    learner = SuperLearner([Mean(), GLM()], cv=folds)
    result = TMLE(outcome_learner=learner, propensity_learner=ClusterLevel(Mean()), cross_fit=True).fit(
        study_of(people)
    )
    expected = [exposed[exposed.index % 3 != cluster % 3].mean() for cluster in exposed.index]
    np.testing.assert_allclose(result.propensity_scores, expected)
    np.testing.assert_allclose(result.fold_weights["outcome"].sum(axis=1), [1, 1, 1])
    assert result.influence_curve.difference.mean() == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("role", ["outcome_learner", "propensity_learner"])
@pytest.mark.parametrize("variance", ["auto", "influence"])
def test_a_lone_learner_that_predicts_nan_is_named(people, role, variance):
    class Broken(Mean):
        def predict(self, X):
            return np.full(len(X), np.nan)

    with pytest.raises(ValueError, match=r"broken_cluster.*predicted NaN"):
        tmle_ia(variance=variance, **{role: ClusterLevel(Broken())}).fit(study_of(people))


def test_model_two_says_what_it_assumes_outside_a_trial(people):
    estimators = [TMLE("II", **GLMS)]
    assert "Model II assumes" in str(compare(study_of(people), estimators))
    assert "Model II assumes" not in str(compare(study_of(people, assignment_probability=0.5), estimators))


@pytest.mark.parametrize(
    "setting",
    [{"model": "III"}, {"variance": "robust"}, {"confidence": 95}, {"propensity_bounds": (0.9, 0.1)}],
)
def test_bad_settings_are_named(people, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        TMLE(**setting).fit(study_of(people))
