"""The contract of `groups`: where they reach, what they mean at prediction, and who breaks it."""

import ctypes
import pickle

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.ensemble import VotingRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline, make_union
from sklearn.preprocessing import StandardScaler

from benchmarks.custom import GPBoost
from libraries import GLM, Mean
from superlearner_h import SuperLearner, check_library, load, save
from tests.helpers import Intercepts
from tmle import TMLE, Study

RNG = np.random.default_rng(0)
IDS = np.arange(900) // 10
X = pd.DataFrame({"id": IDS, "x": RNG.normal(0, RNG.uniform(0.5, 3, 90)[IDS])})
Y = 3 * X.groupby("id").x.transform("std", ddof=0) + RNG.normal(0, 0.1, 900)
OLD = IDS < 60


def spread(X, groups):
    groups = np.zeros(len(X)) if groups is None else groups
    return pd.DataFrame(X).groupby(groups).transform("std", ddof=0).to_numpy()


class Spread(TransformerMixin, BaseEstimator):
    def __init__(self, power=1):
        self.power = power

    def fit(self, X, y=None):
        return self

    def transform(self, X, groups=None):
        return spread(X, groups) ** self.power


class SpreadLine(RegressorMixin, BaseEstimator):
    def __init__(self, power=1):
        self.power = power

    def fit(self, X, y, groups=None):
        self.line_ = GLM().fit(spread(X, groups) ** self.power, y)
        return self

    def predict(self, X, groups=None):
        return self.line_.predict(spread(X, groups) ** self.power)


class ByPlace(Intercepts):
    def predict(self, X, groups):
        places = pd.factorize(groups)[0] % len(self.effects_)
        return self.line_.predict(X) + np.array(list(self.effects_.values()))[places]


class OnlySeen(Intercepts):
    def predict(self, X, groups):
        return self.line_.predict(X) + [self.effects_[group] for group in groups]


class NeedsTwo(SpreadLine):
    def predict(self, X, groups):
        return self.line_.predict(pd.DataFrame(X).groupby(groups).transform("std").to_numpy())


class Native(Intercepts):
    def fit(self, X, y, groups):
        self.handle_ = ctypes.pointer(ctypes.c_int(1))
        return super().fit(X, y, groups)


def fit(library, y=Y, **settings):
    return SuperLearner(library, cluster="id", cv=3, **settings).fit(X[OLD], y[OLD])


def test_no_cluster_gets_a_training_cluster_s_effect(tmp_path):
    mixed = fit([Intercepts()])
    plain = fit([GLM()])
    save(mixed, tmp_path / "model")
    for model in (mixed, load(tmp_path / "model", trusted=True)):
        np.testing.assert_allclose(model.predict(X), plain.predict(X))
    np.testing.assert_allclose(mixed.cv_risk_, plain.cv_risk_)


SEARCHED = {"power": [4, 1]}
WRAPPED = {
    "pipeline": make_pipeline(StandardScaler(), SpreadLine()),
    "transformer": make_pipeline(Spread(), GLM()),
    "nested": make_pipeline(make_pipeline(StandardScaler(), Spread()), make_pipeline("passthrough", GLM())),
    "search": GridSearchCV(SpreadLine(), SEARCHED, cv=2),
    "searched steps": GridSearchCV(make_pipeline(Spread(), GLM()), {"spread__power": [4, 1]}, cv=2),
    "replaced steps": GridSearchCV(Pipeline([("last", GLM())]), {"last": [GLM(), SpreadLine()]}, cv=2),
    "piped search": make_pipeline(StandardScaler(), GridSearchCV(SpreadLine(), SEARCHED, cv=2)),
    "columns": make_pipeline(ColumnTransformer([("spread", Spread(), [0])]), GLM()),
    "remainder": make_pipeline(ColumnTransformer([], remainder=Spread()), GLM()),
    "union": make_pipeline(make_union(make_pipeline(StandardScaler(), Spread())), GLM()),
    "searched columns": GridSearchCV(
        make_pipeline(ColumnTransformer([("spread", Spread(), [0])]), GLM()),
        {"columntransformer__spread__power": [4, 1]},
        cv=2,
    ),
    "target": TransformedTargetRegressor(make_pipeline(Spread(), GLM()), transformer=StandardScaler()),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_groups_pass_through_pipelines_and_searches(name, tmp_path):
    ensemble = fit({"wrapped": WRAPPED[name]})
    np.testing.assert_allclose(ensemble.predict(X), fit([SpreadLine()]).predict(X))
    save(ensemble, tmp_path / "model")
    np.testing.assert_allclose(load(tmp_path / "model", trusted=True).predict(X), ensemble.predict(X))


def test_a_union_gives_groups_to_a_transformer_that_only_learns_from_them():
    class Counting(TransformerMixin, BaseEstimator):
        def fit(self, X, y, groups=None):
            self.n_groups_ = len(np.unique(groups))
            return self

        def transform(self, X):
            return X

    pipeline = fit({"union": make_pipeline(make_union(Counting()), GLM())}).learners_["union"]
    assert pipeline[0].transformer_list[0][1].n_groups_ == 60


def test_a_search_that_passes_groups_keeps_no_training_row():
    search = fit({"search": WRAPPED["search"]}).learners_["search"]
    assert X.x[0].tobytes() not in pickle.dumps(search)


def test_a_search_of_classifiers_scores_with_groups():
    steps = make_pipeline(Spread(), LogisticRegression(C=100))
    search = GridSearchCV(steps, {"spread__power": [0, 1]}, cv=2, scoring="neg_log_loss")
    ensemble = fit({"search": search}, Y.median() < Y)
    assert ensemble.learners_["search"].best_params_ == {"spread__power": 1}
    assert ensemble.cv_risk_["search"] < 0.05


def test_a_screened_pipeline_in_a_tmle_gets_the_same_groups_to_fit_and_to_predict():
    data = X.assign(A=IDS % 2, pair=IDS // 2)
    data["Y"] = data.A + 3 * data.groupby("pair").x.transform("std", ddof=0) + (IDS % 4 == 0) * 0.01
    study = Study(
        data, cluster="id", exposure="A", outcome="Y", covariates=["x"], block="pair", randomized=True
    )
    learner = make_pipeline(Spread(), SelectKBest(f_regression, k=1), GLM())
    result = TMLE(outcome_learner=[learner, Mean()]).fit(study)
    assert result.outcome_ensemble.cv_risk_.min() < 1e-3 * result.outcome_ensemble.cv_risk_.max()


def test_a_wrapper_that_withholds_groups_is_named():
    notes = fit({"vote": VotingRegressor([("a", SpreadLine()), ("b", GLM())])}).summary().notes
    assert any("SpreadLine inside VotingRegressor, which gets no groups" in note for note in notes)


@pytest.mark.parametrize(("learner", "remedy"), [(ByPlace(), "never by its place"), (OnlySeen(), "is new")])
def test_a_learner_that_breaks_the_contract_is_named_and_the_others_go_on(learner, remedy):
    library = {"line": GLM(), "broken": learner}
    with pytest.warns(UserWarning, match=f"'broken' failed.*{remedy}"):
        assert fit(library).weights_.to_dict() == {"line": 1}
    assert remedy in check_library(library, X, Y, cluster="id").problem["broken"]


def test_a_prediction_made_by_simulation_breaks_no_contract():
    class Simulating(Intercepts):
        def predict(self, X, groups):
            return super().predict(X, groups) + np.random.default_rng().normal(0, 0.3, len(X))

    assert fit([Simulating(), Mean()]).failures_ == {}


def test_nor_does_a_seeded_simulation_of_each_group_s_effect():
    class Simulating(Intercepts):
        def __init__(self, random_state=None):
            self.random_state = random_state

        def predict(self, X, groups):
            places = pd.factorize(groups)[0]
            draws = np.random.default_rng(self.random_state).normal(0, 3, (places.max() + 1, 20))
            return super().predict(X, groups) + draws.mean(axis=1)[places]

    ensemble = fit({"draws": Simulating(random_state=3), "mean": Mean()})
    assert ensemble.failures_ == {}
    assert ensemble.learners_["draws"].random_state == 3


def test_an_effect_that_is_looked_up_by_place_is_found_however_much_it_is_shrunk():
    class Shrunk(ByPlace):
        def predict(self, X, groups):
            return 0.001 * super().predict(X, groups) + 0.999 * self.line_.predict(X)

    with pytest.warns(UserWarning, match="never by its place"):
        fit([Shrunk(), Mean()])


def test_a_learner_that_cannot_do_without_groups_is_told_where_they_pass():
    with pytest.warns(UserWarning, match="Intercepts inside VotingRegressor needs groups"):
        fit([Mean(), VotingRegressor([("a", Intercepts())])])


def test_the_check_tries_groups_of_one_row():
    problems = check_library({"two": NeedsTwo(), "any": SpreadLine()}, X, Y, cluster="id").problem
    assert "groups of one row" in problems["two"]
    assert problems["any"] == ""


def test_a_learner_with_native_memory_gets_true_advice_on_saving(tmp_path):
    with pytest.raises(ValueError, match=r"'native': Cannot save.*pickle cannot either.*__getstate__"):
        save(fit({"native": Native()}), tmp_path / "model")
    assert "pickle cannot either" in check_library([Native()], X, Y, cluster="id").problem.iloc[0]
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_learner_that_could_not_be_loaded_again_is_not_saved(tmp_path):
    ensemble = fit([GPBoost()])
    with pytest.raises(ValueError, match=r"Cannot save 'GPBoost.*use pickle"):
        save(ensemble, tmp_path / "model")
    np.testing.assert_allclose(pickle.loads(pickle.dumps(ensemble)).predict(X), ensemble.predict(X))


@pytest.mark.slow
def test_it_is_fitted_though_it_cannot_pass_between_processes():
    with parallel_config("loky"):
        found = fit([Native(), Mean()], n_jobs=2)
    np.testing.assert_array_equal(found.predict(X), fit([Native(), Mean()]).predict(X))


def test_a_pipeline_that_loses_the_groups_which_its_ensemble_needs_is_refused():
    y = X.groupby("id").x.transform("mean")
    pipeline = make_pipeline(StandardScaler(), SuperLearner("glm", cv=3))
    pipeline.fit(X[["x"]], y, superlearner__groups=IDS)
    np.testing.assert_allclose(pipeline.predict(X[["x"]], groups=IDS), y, atol=1e-4)
    with pytest.raises(ValueError, match="Pass groups="):
        pipeline.predict(X[["x"]])
