"""Categories of many levels."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from libraries import GLM, SplineGLM, XGBoost
from superlearner_h import ClusterLevel, Pooled, SuperLearner, check_library, evaluate, load, save
from tests.helpers import Spy

pytestmark = pytest.mark.filterwarnings("ignore:.*not seen in training", "ignore:.*holds every category")
COLUMNS = ["rater", "x", "item"]


def ratings(raters=100, each=50, items=1000, spread=1.0, confounding=0, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"rater": np.repeat(np.arange(raters), each)})
    data["number"], data["x"] = random.integers(items, size=len(data)), random.normal(size=len(data))
    effects = spread * random.normal(size=items)[data.number]
    data["x"] += confounding * effects
    effects += random.normal(0, 0.7, raters)[data.rater]
    return data.assign(item=data.number.map("item {}".format), mean=data.x + effects).assign(
        y=lambda data: random.normal(data["mean"])
    )


def crossed_model(train, test):
    """Henderson's equations at the true variances."""

    def design(data):
        ones, rows = np.ones(len(data)), np.arange(len(data))
        blocks = [
            spread * sparse.csr_matrix((ones, (rows, data[name])), (len(data), 1000))
            for name, spread in (("number", 1), ("rater", 0.7))
        ]
        return sparse.hstack([1000 * np.column_stack([ones, data.x]), *blocks]).tocsc()

    known = design(train)
    return design(test) @ spsolve(known.T @ known + sparse.identity(known.shape[1]), known.T @ train.y)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("confounding", [0, -0.7, -2])
@pytest.mark.slow
def test_raters_crossed_with_items_are_predicted_as_by_a_crossed_mixed_model(known, confounding):
    """With `confounding`, x goes with the item's effect."""
    data = ratings(confounding=confounding)
    out = (data.index if known else data.rater) % 5 == 0
    model = SuperLearner("glm", cluster="rater", known_clusters=known).fit(data[~out][COLUMNS], data.y[~out])
    errors = [
        np.mean((predicted - data["mean"][out]) ** 2)
        for predicted in (model.predict(data[out]), crossed_model(data[~out], data[out]))
    ]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize("cluster", ["rater", None])
@pytest.mark.slow
def test_noise_with_5000_levels_gains_nothing_and_costs_little(cluster):
    data = ratings(raters=400, items=5000, spread=0)
    library = {
        "without": Pooled(GLM(), columns=["x"]),
        "line": Pooled(GLM()),
        "trees without": Pooled(XGBoost(30, early_stopping=False), columns=["x"]),
        "trees": Pooled(XGBoost(30, early_stopping=False)),
    }
    model = SuperLearner(library, cluster=cluster, loss_level="individual", cv=5)
    risks = model.fit(data[COLUMNS if cluster else COLUMNS[1:]], data.y).cv_risk_
    assert 0.999 < risks["line"] / risks["without"] < 1.002
    assert 0.997 < risks["trees"] / risks["trees without"] < 1.005


def test_a_rows_effect_owes_nothing_to_its_own_clusters_outcomes(spied):
    data = ratings(raters=40, items=600)
    seen = []
    for y in (data.y, data.y.mask(data.rater == 3, 50 * data.y)):
        spied.clear()
        SuperLearner([Spy()], cluster="rater", cv=2).fit(data[COLUMNS], y)
        inputs = max((call[0] for call in spied), key=len)
        own = np.isin(inputs[:, 0], data.x[data.rater == 3])
        seen.append((inputs[own, 1], inputs[~own, 1]))
    assert inputs.shape == (len(data), 2)
    assert seen[0][0].std() > 0.3
    np.testing.assert_allclose(seen[0][0], seen[1][0], rtol=1e-12)
    assert not np.allclose(seen[0][1], seen[1][1])


def test_a_curve_in_another_column_is_not_taken_for_noise():
    data = ratings()
    out, library = data.rater % 5 == 0, [Pooled(SplineGLM(5))]
    errors = []
    for curve in (0 * data.x, 3 * data.x**2):
        model = SuperLearner(library, cluster="rater", cv=2).fit(data[~out][COLUMNS], (data.y + curve)[~out])
        errors.append(np.median((model.predict(data[out]) - (data["mean"] + curve)[out]) ** 2))
    assert errors[1] < 1.2 * errors[0]


def test_a_learner_that_encodes_for_itself_gets_the_categories():
    data = ratings(raters=40, items=700)
    learner = make_pipeline(OneHotEncoder(handle_unknown="ignore"), Ridge(solver="lsqr", tol=1e-12))
    model = SuperLearner([Pooled(learner, ["item"], encode=False)], cluster="rater", cv=2)
    found = model.fit(data[COLUMNS], data.y).predict(data)
    np.testing.assert_allclose(found, learner.fit(data[["item"]], data.y).predict(data[["item"]]), atol=1e-8)


def test_a_new_or_missing_level_has_no_effect_and_the_model_is_saved(tmp_path):
    data = ratings(raters=60)
    data["item"] = data.item.mask(data.index % 50 == 1)
    library = [Pooled(GLM()), Pooled(GLM(), context=True), ClusterLevel(GLM())]
    model = SuperLearner(library, cluster="rater", cv=3).fit(data[COLUMNS], data.y)
    with pytest.warns(UserWarning, match="holds every category of 'item'"):
        save(model, tmp_path / "model.slh")
    np.testing.assert_array_equal(load(tmp_path / "model.slh").predict(data), model.predict(data))
    with pytest.warns(UserWarning, match="'item' has 3,000 categories not seen"):
        new = model.predict(data.assign(item=data.index.map("new {}".format)))
    assert abs(new.mean() - data.y.mean()) < 0.1
    assert np.corrcoef(new, data.x)[0, 1] > 0.99
    assert "categories of 'item' are encoded by their shrunken effects" in repr(model.summary())


def test_the_order_of_rows_and_the_type_of_the_column_change_nothing():
    data = ratings(raters=60)
    fit = SuperLearner("glm", cluster="rater", cv=3).fit
    expected = fit(data[COLUMNS], data.y).predict(data)
    other = data.sample(frac=1, random_state=0).astype({"item": "category"})
    np.testing.assert_allclose(fit(other[COLUMNS], other.y).predict(data), expected, rtol=1e-9)


def test_rows_without_weight_leave_no_trace_in_the_effects():
    data = ratings(raters=60)
    weights = (data.rater >= 10) * 1.0
    found = [
        SuperLearner("glm", cluster="rater", cv=3).fit(data[COLUMNS], y, weights).predict(data)
        for y in (data.y, data.y.where(weights > 0, data.y.mean()))
    ]
    np.testing.assert_allclose(*found, rtol=1e-8)


def test_importance_and_the_library_check_see_the_column():
    data = ratings(raters=60, spread=2)
    found = evaluate(SuperLearner("glm", cluster="rater", cv=3), data[COLUMNS], data.y, cv=3).importance(1)
    assert found.individual["item"] > found.individual["x"] > 1
    assert check_library("glm", data[COLUMNS], data.y, cluster="rater").fits.all()


def test_columns_whose_dummies_are_too_many_together_get_effects():
    X = pd.DataFrame({f"c{i}": pd.Categorical(np.arange(1000) % 500) for i in range(11)})
    model = SuperLearner([Pooled(GLM(), ["c0"])], cv=2).fit(X, np.arange(1000) % 500)
    assert "500 categories of 'c0' are encoded" in repr(model.summary())


def test_postcodes_are_categories_and_levels_within_clusters_draw_a_warning():
    data = ratings(raters=60)
    fit = SuperLearner("glm", cluster="rater", cv=2).fit
    postcodes = data[COLUMNS].assign(item=data.number.map("{:05}".format))
    assert "categories of 'item'" in repr(fit(postcodes, data.y).summary())
    with pytest.warns(UserWarning, match="Hardly any category of 'item'.*subcluster="):
        fit(data[COLUMNS].assign(item=(data.index // 2).map("pair {}".format)), data.y)
