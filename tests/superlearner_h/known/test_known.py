"""Predicting more rows of clusters whose outcomes have been seen."""

import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.neighbors import KNeighborsRegressor

from libraries import GLM
from superlearner_h import ClusterLevel, Pooled, SuperLearner, evaluate, load, save
from tests.helpers import ROOT, nested, study_of
from tmle import TMLE

OUTCOMES = {
    "normal": lambda rng, signal: rng.normal(signal),
    "binary": lambda rng, signal: (rng.random(len(signal)) < expit(2 * signal)) * 1,
    "count": lambda rng, signal: rng.poisson(np.exp(signal / 2)),
}


def visits(clusters=100, size=12, outcome="normal", slopes=0.0, seed=0):
    """The rows' own variance is 1, as is that of the clusters' levels. `last` marks a third of the rows."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(clusters), size)
    X = pd.DataFrame({"id": ids, "W": rng.normal(size=len(ids)), "V": rng.normal(size=len(ids))})
    signal = rng.normal(size=clusters)[ids] + X.W * rng.normal(0.7, slopes, clusters)[ids]
    return X, pd.Series(OUTCOMES[outcome](rng, signal)), np.arange(len(ids)) % 3 == 2


def fit(X, y, library="glm", sample_weight=None, **settings):
    settings = {"cluster": "id", "known_clusters": True, "cv": 5} | settings
    return SuperLearner(library, **settings).fit(X, y, sample_weight)


def error(ensemble, X, y):
    return np.mean((y - ensemble.predict(X)) ** 2)


@pytest.mark.parametrize(("slopes", "least"), [(0, 1 + 1 / 9), (0.8, 1 + 1 / 9 + 0.13)])
def test_the_error_nears_the_least_that_eight_rows_allow(slopes, least):
    X, y, last = visits(300, slopes=slopes)
    assert error(fit(X[~last], y[~last]), X[last], y[last]) == pytest.approx(least, rel=0.1)


@pytest.mark.parametrize(
    "learner",
    [
        KNeighborsRegressor(1),
        ExtraTreesRegressor(20),
        Pooled(ExtraTreesRegressor(20), context=True),
        ClusterLevel(ExtraTreesRegressor(20)),
    ],
    ids=["neighbor", "trees", "context", "cluster"],
)
@pytest.mark.slow
def test_a_learner_that_memorizes_its_rows_still_gains_most_of_the_clusters_variance(learner):
    X, y, last = visits(200, 9)
    plain, knowing = (fit(X[~last], y[~last], [learner], known_clusters=flag) for flag in (False, True))
    if not isinstance(learner, ClusterLevel):
        assert error(plain, X[~last], y[~last]) < 1e-20
    assert error(plain, X[last], y[last]) - error(knowing, X[last], y[last]) > 0.7
    levels = (y - 0.7 * X.W)[~last].groupby(X.id).mean()
    assert knowing.cluster_effects_.effect.corr(levels) > 0.8


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_a_row_is_predicted_alone_as_among_others_and_a_new_cluster_as_before(outcome):
    X, y, last = visits(40, outcome=outcome)
    seen = ~last & (X.id < 30)
    plain, knowing = (fit(X[seen], y[seen], known_clusters=flag) for flag in (False, True))
    predicted, new = knowing.predict(X), X.id >= 30
    np.testing.assert_allclose(
        [knowing.predict(X[i : i + 1])[0] for i in (2, 50, 200)], predicted[[2, 50, 200]]
    )
    np.testing.assert_allclose(predicted[new], plain.predict(X[new]))
    pd.testing.assert_frame_equal(knowing.predict_intervals(X).loc[30:], plain.predict_intervals(X[new]))
    np.testing.assert_allclose(knowing.predict_clusters(X), pd.Series(predicted).groupby(X.id).mean())
    assert error(knowing, X[last & ~new], y[last & ~new]) < error(plain, X[last & ~new], y[last & ~new])
    if outcome != "normal":
        assert predicted.min() >= 0
        assert outcome == "count" or predicted.max() < 1


def test_intervals_cover_and_narrow_as_clusters_become_known():
    X, y, _ = visits(1700, 20)
    turn, later = X.groupby("id").cumcount(), X.id >= 200
    ensemble, widths = fit(X[~later], y[~later], [GLM()], known_clusters=False), []
    for start, end in ((0, 1), (1, 4), (4, 15)):
        rows = later & turn.between(start, end - 1)
        ensemble = ensemble.update(X[rows], y[rows])
        for rows in (later & (turn == 15), later & (turn >= 15)):
            intervals = ensemble.predict_intervals(X[rows])
            assert (
                0.88 <= y[rows].groupby(X.id).mean().between(intervals.lower, intervals.upper).mean() <= 0.94
            )
        widths.append((intervals.upper - intervals.lower).mean())
    assert widths[0] > widths[1] > widths[2]


def test_update_copies_refits_nothing_and_does_not_depend_on_how_the_rows_arrive(monkeypatch):
    X, y, last = visits(60)
    old = X.id < 40
    plain = fit(X[old], y[old], known_clusters=False)
    before = plain.predict(X)
    monkeypatch.setattr(GLM, "fit", None)
    whole = plain.update(X[~old], y[~old])
    stepwise = plain.update(X[~old & last], y[~old & last]).update(X[~old & ~last], y[~old & ~last])
    np.testing.assert_array_equal(plain.predict(X), before)
    assert not hasattr(plain, "cluster_effects_")
    assert whole.cluster_effects_.index.tolist() == list(range(40, 60))
    np.testing.assert_allclose(stepwise.predict(X), whole.predict(X), atol=0.01)


def test_update_with_the_training_rows_is_known_clusters():
    X, y, _ = visits(30)
    updated = fit(X, y, known_clusters=False).update(X, y)
    np.testing.assert_allclose(updated.predict(X), fit(X, y).predict(X))
    with pytest.warns(UserWarning, match="count twice"):
        updated.update(X, y)


def test_arrays_and_groups_serve_as_a_frame_does():
    X, y, last = visits(30)
    values, ids = X[["W", "V"]].to_numpy(), X.id.to_numpy()
    ensemble = SuperLearner("glm", known_clusters=True, cv=5).fit(values[~last], y[~last], groups=ids[~last])
    predicted = ensemble.update(values[last], y[last], groups=ids[last]).predict(values, groups=ids)
    np.testing.assert_allclose(predicted, fit(X[~last], y[~last]).update(X[last], y[last]).predict(X))


def test_units_the_order_of_rows_and_the_type_of_ids_change_nothing():
    X, y, last = visits(30, slopes=0.8)
    expected, shuffled = fit(X, y, cv=None).predict(X[last]), X.sample(frac=1, random_state=0)
    other = fit(shuffled.assign(W=shuffled.W * 1e4 + 50), y[shuffled.index] / 1e6 + 2, cv=None)
    for ids in (X.id, X.id * 1.0, X.id.astype("category"), X.id.astype(str)):
        predicted = other.predict(X.assign(id=ids, W=X.W * 1e4 + 50)[last])
        np.testing.assert_allclose((predicted - 2) * 1e6, expected, atol=1e-4)


def test_a_rates_time_says_how_much_it_tells():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(200), 3)
    time = np.where(ids < 100, 1.0, 50.0)
    rates = rng.poisson(time * rng.gamma(4, 0.1, 200)[ids]) / time
    X = pd.DataFrame({"id": ids, "W": rng.normal(size=600)})
    effects = fit(X, rates, sample_weight=time, loss="poisson").cluster_effects_
    raw = pd.Series(rates).groupby(ids).mean()
    kept = [np.polyfit(raw[half], effects.effect[half], 1)[0] for half in (raw.index < 100, raw.index >= 100)]
    np.testing.assert_allclose(kept, [0.04 / (0.04 + 0.4 / n) for n in (3, 150)], atol=0.08)


@pytest.mark.parametrize("outcome", ["score", "Y", "count"])
def test_both_levels_are_known(outcome):
    X, outcomes = nested(150, pupils=(6, 12))
    y, last = outcomes[outcome], np.arange(len(X)) % 3 == 0
    models = [
        fit(X[~last].drop(columns=drop), y[~last], cluster="school", **settings)
        for drop, settings in (
            ([], {"subcluster": "class"}),
            ("class", {}),
            ("class", {"known_clusters": False}),
        )
    ]
    three, two, none = (error(model, X[last], y[last]) for model in models)
    assert three < two < none
    assert len(models[0].subcluster_effects_) == len(X.groupby(["school", "class"]))
    row = X[:1]
    widths = [
        np.diff(models[0].predict_intervals(each, level="class")[["lower", "upper"]]).item()
        for each in (row, row.assign(**{"class": 99}), row.assign(school=-1))
    ]
    assert outcome != "score" or widths == sorted(widths)


def test_evaluate_holds_out_rows():
    X, y, _ = visits(60)
    evaluation = evaluate(SuperLearner([GLM()], cluster="id", known_clusters=True, cv=3), X, y, cv=4)
    risks = evaluation.risks.risk["individual"]
    assert (risks["ensemble"], risks["as_new"]) == pytest.approx((1.1, 2), rel=0.15)
    out = evaluation._table.order.restore_rows(evaluation._held_out.folds) == 0
    assert pd.Series(out).groupby(X.id).sum().eq(3).all()
    by_hand = fit(X[~out], y[~out], [GLM()], cv=3).predict(X[out])
    np.testing.assert_allclose(evaluation.predictions.ensemble[out], by_hand, atol=0.05)
    assert "the rows of 60 clusters" in str(evaluation)
    assert evaluation.importance(1).individual.idxmax() == "W"


@pytest.mark.parametrize("clusters", [12, 60])
def test_the_plot_shows_each_effect_with_its_interval(clusters):
    ensemble = fit(*visits(clusters)[:2])
    effects, ax = ensemble.cluster_effects_, ensemble.plot_effects()
    ends = np.sort([segment[:, 0] for segment in ax.collections[0].get_segments()], axis=0)
    expected = [np.sort(effects.effect + side * 1.96 * effects.std_error) for side in (-1, 1)]
    np.testing.assert_allclose(ends.T, expected)


@pytest.mark.parametrize("knows", [False, True])
@pytest.mark.parametrize("subcluster", [None, "class"])
def test_a_saved_model_holds_ids_only_if_it_knows_them_and_can_be_updated(knows, subcluster, tmp_path):
    X, outcomes = nested()
    X, y, old = X.assign(school=X.school.map("clinic-{}".format)), outcomes.Y, X.school < 20
    ensemble = fit(X[old], y[old], cluster="school", subcluster=subcluster, known_clusters=knows)
    with pytest.warns(UserWarning, match="ids and effects of 20 known clusters") if knows else nullcontext():
        save(ensemble, tmp_path / "model.slh")
    loaded, expected = load(tmp_path / "model.slh"), ensemble.update(X[~old], y[~old])
    assert (b"clinic-" in pickle.dumps(loaded)) == knows
    pd.testing.assert_frame_equal(loaded.predict_intervals(X), ensemble.predict_intervals(X))
    updated = loaded.update(X[~old], y[~old])
    np.testing.assert_allclose(updated.predict(X), expected.predict(X))
    pd.testing.assert_frame_equal(updated.cluster_effects_, expected.cluster_effects_)


def test_what_cannot_be_known_is_refused(people):
    X, y, _ = visits(20, outcome="binary")
    saved, ensemble = ROOT / "tests/release/saved", fit(X, y)
    old = pd.read_csv(saved / "data.csv")
    for message, action in {
        "Fit it again": lambda: load(saved / "format1.slh").update(old, ["no"] * len(old)),
        "Name the clusters": lambda: fit(X, y, cluster=None),
        "True or False": lambda: fit(X, y, known_clusters="id"),
        "0.*1": lambda: ensemble.update(X, y + 1),
        "Reweight first": lambda: ensemble.update(X[:3], y[:3]).reweight(loss="log_loss"),
        "outer SuperLearner": lambda: fit(X, y, [SuperLearner(known_clusters=True)]),
        "Leave them out": lambda: TMLE(outcome_learner=SuperLearner(known_clusters=True)).fit(
            study_of(people)
        ),
    }.items():
        with pytest.raises(ValueError, match=message):
            action()


def test_a_new_clusters_lone_row_draws_a_warning_where_the_means_carry_weight(recwarn):
    X, y, _ = visits(40)
    y = y + 3 * X.W.groupby(X.id).transform("mean")
    ensemble, lone = fit(X, y), X[:1].assign(id=99)
    with pytest.warns(UserWarning, match="1 row of a new cluster came alone"):
        ensemble.predict(lone)
    ensemble.predict(X[:1])
    ensemble.predict(X[:12].assign(id=99))
    fit(X, y, [GLM()]).predict(lone)
    singles = X.assign(id=X.id.where(X.id < 35, X.index))  # lone rows are usual here
    fit(singles, y).predict(lone)
    assert not recwarn.list
