"""A learner that fits all its folds in one call gives what it would give fold by fold."""

import copy

import numpy as np
import pytest
from sklearn.base import BaseEstimator, ClassifierMixin

from libraries import GLM, Mean
from superlearner_h import ClusterLevel, Pooled, SuperLearner, check_library
from superlearner_h._estimator import fitted_parts
from tests.helpers import nested, simulate, trial
from tmle import TMLE, AdaptiveTMLE


class PlainGLM(GLM):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, y, sample_weight)


class PlainMean(Mean):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, y, sample_weight)


def library(mean=Mean, glm=GLM, **more):
    return {
        "mean": ClusterLevel(mean()),
        "cluster": ClusterLevel(glm(**more)),
        "pooled": Pooled(glm(**more)),
        "context": Pooled(glm(**more), context=True),
        "pairs": Pooled(glm(interactions=True, **more)),
    }


def out_of_fold(candidates, X, y, weights=None, **settings):
    ensemble = SuperLearner(candidates, **{"cluster": "id"} | settings).fit(X, y, sample_weight=weights)
    assert not ensemble.failures_
    record = fitted_parts(ensemble)[1]
    return record.predictions[:, np.argsort(record.table.order.rows)]


def assert_same(X, y, weights=None, family="auto", **settings):
    together, plain = (
        out_of_fold(library(*kinds, family=family), X, y, weights, **settings)
        for kinds in [(), (PlainMean, PlainGLM)]
    )
    np.testing.assert_allclose(together, plain, rtol=1e-7, atol=1e-7 * np.std(y))


@pytest.fixture
def fits(monkeypatch):
    """The number of rows in each fit that started from nothing."""
    counts, maximize = [], GLM._maximize
    monkeypatch.setattr(
        GLM, "_maximize", lambda self, X, *rest: counts.append(len(X)) or maximize(self, X, *rest)
    )
    return counts


@pytest.mark.parametrize("settings", [{"cv": 30}, {"cv": 5, "repeats": 2}])
@pytest.mark.parametrize("outcome", ["binary", "score", "tiny", "far", "count"])
def test_both_ways_agree(X, people, outcome, settings):
    count = np.random.default_rng(0).poisson(np.exp(people.W / 2))
    y = {"binary": people.Y, "score": people.score, "tiny": people.score * 1e-12, "count": count}
    family = "poisson" if outcome == "count" else "auto"
    assert_same(X, (y | {"far": people.score + 1e7})[outcome], family=family, **settings)


def test_they_agree_over_many_blocks_of_rows():
    people = simulate(900, sizes=(5, 18))
    assert_same(people[["id", "W", "Z", "kind"]], people.Y, cv=3)


def test_they_agree_with_weights_and_rows_that_are_never_held_out(X, people):
    weights = np.random.default_rng(0).exponential(size=len(X)) * (X.id % 6 != 2) * (X.index % 7 > 0)
    assert_same(X, people.Y, weights, cv=X.id % 6)
    together = GLM().fit_folds(X[["W"]], people.Y, X.id % 4 - 1)
    plain = [X.id % 4 != fold for fold in (1, 2, 3)]
    for fit, rows in zip(together, plain, strict=True):
        np.testing.assert_allclose(fit.coef_, GLM().fit(X.loc[rows, ["W"]], people.Y[rows]).coef_, rtol=1e-8)


def test_they_agree_for_subclusters():
    X, outcomes = nested()
    together, plain = (
        out_of_fold(
            [Mean(), ClusterLevel(glm(), level="class")], X, outcomes.Y, cluster="school", subcluster="class"
        )
        for glm in (GLM, PlainGLM)
    )
    np.testing.assert_allclose(together, plain, atol=1e-8)


TRAPS = {
    "a level of one cluster": lambda X, y: (X.assign(own=X.id == 3), y),
    "a copy": lambda X, y: (X.assign(twice=2 * X.W), y),
    "a copy but in one cluster": lambda X, y: (X.assign(near=X.W + (X.id == 3)), y),
    "separation": lambda X, y: (X.assign(sign=y * (X.id % 2)), y),
    "separation but for one row": lambda X, y: (X.assign(sign=y * (X.id % 2) + (X.index == y.idxmin())), y),
    "one cluster's events": lambda X, y: (X, y * (X.id == 3)),
    "one outcome above 1": lambda X, y: (X, y + 2 * (X.index == 0)),
    "a wild covariate": lambda X, y: (X.assign(W=X.W.mask(X.index == 0, 1e9)), y),
    "missing values": lambda X, y: (X.assign(W=X.W.mask(X.index % 5 == 0)), y),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("trap", TRAPS)
def test_they_agree_where_a_fold_is_unlike_the_whole(X, people, trap):
    assert_same(*TRAPS[trap](X, people.Y), cv=30)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("outcome", "change"), [("Y", lambda y: 1 - y), ("score", lambda y: y * 1e12)])
def test_a_held_out_outcome_does_not_touch_its_predictions(X, people, outcome, change):
    y, out = people[outcome], (X.id % 5 == 1).to_numpy()
    before, after = (out_of_fold(library(), X, each, cv=X.id % 5) for each in (y, y.mask(out, change(y))))
    np.testing.assert_allclose(after[0, out], before[0, out], rtol=0, atol=1e-8)
    assert np.abs(after[0, ~out] - before[0, ~out]).max(axis=0).min() > 1e-3


@pytest.mark.parametrize("gap", [0.01, 1e-5])
def test_a_wild_row_that_makes_two_columns_look_collinear_does_not_touch_its_fold(X, people, gap):
    data = (
        X[["id", "W"]]
        .assign(near=X.W + gap * people.score)
        .mask(np.outer(X.index == 0, [0, 1, 1]) > 0, 99999)
    )
    y, own = (people.score + people.Y).mask(X.index == 0, 99999), (X.id == 0).to_numpy()
    together, plain = (out_of_fold([Mean(), glm()], data, y, cv=30)[0, own] for glm in (GLM, PlainGLM))
    np.testing.assert_allclose(together, plain, rtol=1e-7)


def test_a_glm_starts_from_nothing_once(X, people, fits):
    out_of_fold([Mean(), GLM()], X.assign(twice=2 * X.W), people.Y, cv=30)
    assert fits == [len(X)]
    out_of_fold([Mean(), GLM()], X.assign(own=X.id == 3), people.Y, cv=30)
    assert fits[1:] == [len(X), (X.id != 3).sum()]
    out_of_fold([Mean(), PlainGLM()], X, people.Y, cv=30)
    assert len(fits) == 3 + 31


@pytest.mark.parametrize("model", ["I", "II"])
def test_an_effect_and_its_interval_are_the_same(people, model):
    study = trial(people, outcome="Y")
    together, plain = (
        TMLE(model, outcome_learner=library(*kinds), propensity_learner=[ClusterLevel(glm())])
        .fit(study)
        .table
        for glm, kinds in [(GLM, ()), (PlainGLM, (PlainMean, PlainGLM))]
    )
    np.testing.assert_allclose(together, plain, atol=1e-7)


def test_an_adaptive_choice_is_the_same(people):
    together, plain = (
        AdaptiveTMLE(candidates={name: Pooled(glm(), [name]) for name in "WZ"}).fit(trial(people)).table
        for glm in (GLM, PlainGLM)
    )
    np.testing.assert_allclose(together, plain, atol=1e-7)


class Shrunk(BaseEstimator):
    """A user's own learner. It writes over its input, as some do."""

    def __init__(self, fault=None):
        self.fault = fault

    def fit(self, X, y, sample_weight, groups):
        self.mean_ = np.average(y, weights=sample_weight) * (1 - 1 / len(set(groups)))
        return self

    def fit_folds(self, X, y, folds, sample_weight, groups):
        self.fit(X, y, sample_weight, groups)
        X[:] = 0
        kept = [(folds != fold) | (self.fault == "leaks") for fold in range(folds.max() + 1)]
        fits = [copy.copy(self).fit(X[rows], y[rows], sample_weight[rows], groups[rows]) for rows in kept]
        wrong = {
            "few": fits[1:],
            "many": fits + fits[:1],
            "itself": [self] * len(fits),
            "one": fits[:1] * len(fits),
        }
        return (wrong | {"declines": [None, *fits[1:]], "nothing": None}).get(self.fault, fits)

    def predict(self, X):
        X /= 100
        return self.mean_ + X[:, 0]


class PlainShrunk(Shrunk):
    fit_folds = None


class Unweighted(Shrunk):
    def fit_folds(self, X, y, folds):
        raise AssertionError("it would have ignored the weights")


class Shares(ClassifierMixin, BaseEstimator):
    calls = 0

    def fit(self, X, y, sample_weight):
        self.shares_ = np.bincount(y, sample_weight) / sample_weight.sum()
        return self

    def fit_folds(self, X, y, folds, sample_weight):
        Shares.calls += 1
        self.fit(X, y, sample_weight)
        return (Shares().fit(X, y, sample_weight * (folds != fold)) for fold in range(folds.max() + 1))

    def predict_proba(self, X):
        return np.tile(self.shares_, (len(X), 1))


@pytest.mark.parametrize("fault", [None, "declines", "few", "many", "itself", "one", "nothing", "weights"])
def test_a_users_learner_may_offer_it_and_a_broken_offer_is_reported(X, people, fault):
    learner = Unweighted() if fault == "weights" else Shrunk(fault)
    found = out_of_fold({"own": learner, "plain": PlainShrunk()}, X, people.score, cv=4)
    np.testing.assert_allclose(found[..., 0], found[..., 1], rtol=1e-12)
    summary = SuperLearner({"own": learner, "mean": Mean()}, cluster="id").fit(X, people.score).summary()
    assert ("fit_folds failed" in " ".join(str(summary).split())) == (fault not in (None, "declines"))


def test_a_users_learner_serves_a_tmle(people):
    together, plain = (
        TMLE(outcome_learner=each).fit(trial(people)).table for each in (Shrunk(), PlainShrunk())
    )
    np.testing.assert_allclose(together, plain, rtol=1e-10)


def test_a_classifier_may_offer_it_for_fractions_too(X, people):
    before, found = Shares.calls, out_of_fold([ClusterLevel(Shares()), ClusterLevel(Mean())], X, people.Y)
    np.testing.assert_allclose(found[..., 0], found[..., 1], rtol=1e-12)
    assert Shares.calls == before + 1


class Overwritten(Mean):
    def fit_folds(self, X, y, folds, sample_weight):
        shared = np.zeros(1)
        for fold in range(folds.max() + 1):
            other = Overwritten().fit(X, y, sample_weight * (folds != fold))
            shared[:], other.mean_ = other.mean_, shared
            yield other
        self.fit(X, y, sample_weight)


def test_the_check_of_a_library_finds_fits_that_share_an_array(X, people):
    assert "share no array" in check_library([Overwritten()], X, people.score, cluster="id").problem.item()


def test_the_check_of_a_library_finds_a_leak(X, people):
    learners = {"glm": GLM(), "right": Shrunk(), "leaks": Shrunk("leaks"), "few": Shrunk("few")}
    problems = check_library(learners, X, people.score, cluster="id").problem
    assert ["fit_folds" in each for each in problems] == [False, False, True, True]
    assert "predict differently" in problems["leaks"]
