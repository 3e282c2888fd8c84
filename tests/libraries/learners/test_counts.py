"""The Poisson family and loss. A rate is events over time, weighted by the time."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.metrics import mean_poisson_deviance

from libraries import GAM, GLM, ElasticNet, Lasso, Mean, SplineGLM, Stepwise, XGBoost
from superlearner_h import ClusterLevel, Pooled, SuperLearner, load, save
from superlearner_h._ensemble import ForNuisance

LEARNERS = [GLM, Stepwise, Lasso, ElasticNet, SplineGLM, GAM, XGBoost]


def follow_up(rows=900, base=0.0):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.arange(rows) // 10, "W": rng.uniform(-2, 2, rows), "V": rng.normal(size=rows)})
    time, truth = rng.uniform(0.5, 8, rows), np.exp(base + 0.8 * X.W - 0.3 * X.V)
    return X, pd.Series(rng.poisson(truth * time)), time, truth


@pytest.mark.parametrize("base", [-4, 0, 6])
def test_the_glm_is_statsmodels_with_an_offset(base):
    X, events, time, _ = follow_up(base=base)
    design = sm.add_constant(X[["W", "V"]])
    expected = (
        sm.GLM(events, design, sm.families.Poisson(), offset=np.log(time)).fit(tol=1e-12).predict(design)
    )
    alone = GLM(family="poisson").fit(X[["W", "V"]], events / time, sample_weight=time)
    np.testing.assert_allclose(alone.predict(X[["W", "V"]]), expected, rtol=1e-7)
    ensemble = SuperLearner([GLM(family="poisson")], cluster="id", loss="poisson").fit(X, events / time, time)
    np.testing.assert_allclose(ensemble.predict(X, sample_weight=time), expected, rtol=1e-7)


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.slow
def test_each_learner_finds_the_rate_in_any_unit_of_time_and_is_saved(learner, tmp_path):
    X, events, time, truth = follow_up()
    ensemble = SuperLearner([learner(family="poisson")], cluster="id", loss="poisson", cv=2)
    predicted = ensemble.fit(X, events / time, time).predict(X, sample_weight=time)
    assert np.sqrt(np.mean(np.log(predicted / truth) ** 2)) < (0.2 if learner is XGBoost else 0.08)
    save(ensemble, tmp_path / "rates.slh")
    np.testing.assert_array_equal(load(tmp_path / "rates.slh").predict(X, sample_weight=time), predicted)
    columns = X[["W", "V"]]
    years, days = (
        learner(family="poisson").fit(columns, events / each, sample_weight=each).predict(columns)
        for each in (time, time * 365)
    )
    np.testing.assert_allclose(days * 365, years, rtol=1e-4)


@pytest.mark.parametrize("learner", LEARNERS)
def test_no_events_give_no_rate_and_a_negative_count_is_refused(learner):
    X = follow_up(60)[0][["W", "V"]]
    np.testing.assert_allclose(learner(family="poisson").fit(X, np.zeros(60)).predict(X), 0, atol=1e-6)
    with pytest.raises(ValueError, match=r"(?i)poisson"):
        learner(family="poisson").fit(X, X.W)


@pytest.mark.parametrize("loss_level", ["cluster", "individual"])
def test_the_weights_are_those_of_the_whole_conic_program(loss_level):
    X, events, time, _ = follow_up(300, -1)
    library = [
        Mean(),
        Pooled(GLM(family="poisson"), ["W"]),
        Pooled(GLM(), ["V"]),
        ClusterLevel(GLM(family="poisson")),
    ]
    ensemble = SuperLearner(library, cluster="id", loss="poisson", loss_level=loss_level).fit(
        X, events / time, time
    )
    by = X.id if loss_level == "cluster" else X.index
    expected = ensemble.cv_predictions_.clip(lower=0).mul(time, axis=0).groupby(by).sum().to_numpy()
    counts, free = events.groupby(by).sum().to_numpy(), cp.Variable(4, nonneg=True)
    likelihood = counts @ cp.log(expected @ free) - cp.sum(expected @ free)
    cp.Problem(cp.Maximize(likelihood), [cp.sum(free) == 1]).solve(cp.SCS, eps=1e-9)
    np.testing.assert_allclose(ensemble.weights_, free.value, atol=1e-4)
    deviance = mean_poisson_deviance(counts, expected[:, 1]) * len(counts) / time.sum()
    assert ensemble.cv_risk_.iloc[1] == pytest.approx(deviance)


@pytest.mark.parametrize(("library", "rows"), [(ForNuisance("default"), 200), ("default", 900)])
@pytest.mark.slow
def test_the_default_library_offers_the_family_for_a_count_alone(library, rows):
    """The library for prediction has more candidates, and needs more rows to tell them apart."""
    X, events, time, truth = follow_up(rows)

    def poisson_weight(y, weights=None, **settings):
        found = SuperLearner(library, cluster="id", cv=3, **settings).fit(X, y, weights).within_weights_
        return found.filter(like="poisson").sum(min_count=1)

    assert poisson_weight(np.random.default_rng(0).poisson(3 * truth)) > 0.7
    assert poisson_weight(events / time, time, loss="poisson") > 0.7
    for other in (events / time, events + 100, (events > 3) * 1):
        assert np.isnan(poisson_weight(other))
    with pytest.raises(ValueError, match="0"):
        poisson_weight(events - 1, loss="poisson")
