"""Later rows of known clusters, with `time`."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold, TimeSeriesSplit

from superlearner_h import SuperLearner, evaluate, load, save
from superlearner_h._forecasting import Process, Series
from tests.helpers import study_of
from tmle import TMLE

# Each takes a generator, the times and clusters × times of noise. The second entry is the least squared error
# that any forecast of the next four times can have.
PANELS = {
    "walk": (lambda rng, t, noise: noise.cumsum(axis=1), 2.5),
    "drifting walk": (lambda rng, t, noise: t + noise.cumsum(axis=1), 2.5),
    "own slopes": (lambda rng, t, noise: rng.normal(0.3, 0.5, (len(noise), 1)) * t + noise, 1.54),
    "exchangeable": (lambda rng, t, noise: noise, 1.08),
}


def panel(kind="drifting walk", clusters=60, times=16):
    rng, t = np.random.default_rng(0), np.arange(times)
    paths = rng.normal(0, 3, (clusters, 1)) + PANELS[kind][0](rng, t, rng.normal(size=(clusters, times)))
    X = pd.DataFrame({"id": np.repeat(np.arange(clusters), times), "t": np.tile(t, clusters)})
    X["W"] = rng.normal(size=len(X))
    return X, paths.ravel() + X.W / 2, X.t < times - 4


def fit(X, y, sample_weight=None, **settings):
    settings = {"cluster": "id", "time": "t", "known_clusters": True, "cv": 3} | settings
    return SuperLearner("glm", **settings).fit(X, y, sample_weight)


@pytest.mark.parametrize("kind", PANELS)
@pytest.mark.slow
def test_forecasts_near_the_least_error_and_their_intervals_cover(kind):
    X, y, past = panel(kind, 400)
    ensemble, ids, seen = fit(X[past], y[past]), X.id[~past], y[~past]
    rows, means = (ensemble.predict_intervals(X[~past], level=level) for level in ("individual", None))
    error = np.mean((seen - rows.prediction) ** 2)
    assert error == pytest.approx(PANELS[kind][1], rel=0.15)
    assert error < np.mean((seen - ids.map(y[past].groupby(X.id).last())) ** 2)
    assert 0.87 < seen.between(rows.lower, rows.upper).mean() < 0.99
    assert seen.groupby(ids).mean().between(means.lower, means.upper).mean() > 0.87
    assert (rows.upper - rows.lower).groupby(X.t).mean().is_monotonic_increasing
    np.testing.assert_allclose(means.prediction, rows.prediction.groupby(ids).mean())


def test_a_process_predicts_as_the_kalman_filter_of_a_local_level():
    rng = np.random.default_rng(0)
    times, values, precisions = np.sort(rng.uniform(0, 9, 12)), rng.normal(size=12), rng.uniform(1, 3, 12)
    series = Series.gather(np.zeros(12, dtype=int), times, precisions, values[:, None])
    process = Process(np.array([1e4, 0, 0, 0.35, 0, 0, 0, 0.4]), np.zeros(2), 0.0, 1.0, 1.0, 1.0)
    level, variance = 0.0, 1e4
    for gap, value, precision in zip(np.diff(times, prepend=times[0]), values, precisions, strict=True):
        variance += 0.7 * gap
        gain = variance / (variance + 0.4 / precision)
        level, variance = level + gain * (value - level), (1 - gain) * variance
    found = process.predict(series, values, np.zeros(1, dtype=int), np.array([11.0]))
    np.testing.assert_allclose(np.ravel(found), [level, variance + 0.7 * (11 - times[-1])], rtol=1e-3)


def test_gaps_ties_and_long_series_are_handled():
    X, y, past = panel(times=60)
    kept = np.random.default_rng(1).random(len(X)) < 0.7
    twice = pd.concat([X[past & kept]] * 2, ignore_index=True)
    noise = np.random.default_rng(2).normal(size=len(twice) // 2)
    ensemble = fit(twice, np.concatenate([y[past & kept] + noise, y[past & kept] - noise]))
    assert np.mean((ensemble.predict(X[~past]) - y[~past]) ** 2) < 4
    assert np.mean((ensemble.predict(X[past & ~kept]) - y[past & ~kept]) ** 2) < 2.5


def test_a_row_is_forecast_alone_as_among_others_and_a_new_cluster_as_without_times():
    X, y, past = panel()
    seen = past & (X.id < 50)
    ensemble, new = fit(X[seen], y[seen]), X[X.id >= 50]
    np.testing.assert_allclose(ensemble.predict(X[14:15]), ensemble.predict(X)[14])
    plain = fit(X[seen], y[seen], time=None, known_clusters=False)
    for level in (None, "individual"):
        pd.testing.assert_frame_equal(
            *(each.predict_intervals(new, level=level) for each in (ensemble, plain))
        )


@pytest.mark.filterwarnings("ignore:.*outcomes at each time")
def test_update_takes_rows_in_any_order_after_saving_too(tmp_path):
    X, y, _ = panel()
    first, later, last = (X.t < 10) & (X.id < 50), (X.t < 15) & ((X.t >= 10) | (X.id >= 50)), X[X.t == 15]
    ensemble, odd = fit(X[first], y[first]), X.t % 2 == 1
    save(ensemble, tmp_path / "model.slh")
    whole = ensemble.update(X[later], y[later])
    stepwise = load(tmp_path / "model.slh")
    for rows in (later & odd, later & ~odd):
        stepwise = stepwise.update(X[rows], y[rows])
    before, *after = (
        each.predict_intervals(last, level="individual") for each in (ensemble, whole, stepwise)
    )
    pd.testing.assert_frame_equal(*after, atol=0.05)
    assert np.mean((after[0].prediction - y[last.index]) ** 2) < 1.5
    assert ((after[0].upper - after[0].lower) < (before.upper - before.lower) / 2)[:50].all()


def test_each_subcluster_has_its_own_series():
    X, y, past = panel(clusters=120)
    X = X.assign(site=X.id // 6)
    ensemble = fit(X[past], y[past], cluster="site", subcluster="id")
    assert np.mean((ensemble.predict(X[~past]) - y[~past]) ** 2) < 3.2
    mixed = X[~past].assign(id=X.id.where(X.id % 6 > 0, -1))
    for level in (None, "id", "individual"):
        assert np.isfinite(ensemble.predict_intervals(mixed, level=level)).all(axis=None)


START = pd.Timestamp("2020-11-15")
SPELLINGS = {
    "other units": lambda t: 1990 + t / 4,
    "dates": lambda t: START + pd.to_timedelta(7 * t, "D"),
    "zoned": lambda t: (START + pd.to_timedelta(t, "h")).dt.tz_localize("Africa/Nairobi"),
    "date objects": lambda t: (START + pd.to_timedelta(t, "D")).dt.date,
    "durations": lambda t: pd.to_timedelta(t, "min"),
    "periods": lambda t: (START + pd.to_timedelta(7 * t, "D")).dt.to_period("W"),
    "ISO text": lambda t: (START + pd.to_timedelta(7 * t, "D")).dt.strftime("%Y-%m-%d"),
    "day first": lambda t: (START + pd.to_timedelta(7 * t, "D")).dt.strftime("%d/%m/%Y"),
    "numbers as text": lambda t: t.astype(str),
    "school years": lambda t: (2000 + t).astype(str) + (1 + t).map("-{:02}".format),
    "numbered": lambda t: t.map("wave {}".format),
    "numbered categories": lambda t: t.map("wave {}".format).astype("category"),
    "ordered": lambda t: pd.Categorical.from_codes(t, list("qwertyuiopasdfgh"), ordered=True),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.slow
def test_the_spelling_of_times_and_the_order_of_rows_change_nothing(spelling):
    X, y, past = panel(clusters=12)
    expected = fit(X[past], y[past], cv=None).predict(X[~past])
    other = X.assign(t=SPELLINGS[spelling](X.t))
    shuffled = other[past].sample(frac=1, random_state=0)
    ensemble = fit(shuffled, y[shuffled.index], cv=None)
    np.testing.assert_allclose(ensemble.predict(other[~past]), expected, atol=0.05)
    np.testing.assert_allclose(ensemble.predict(other[12:13]), expected[0], atol=0.05)  # 07/02/2021, alone


def test_evaluate_trains_on_the_past_and_scores_the_future():
    X, y, _ = panel(times=12)
    settings = SuperLearner("glm", cluster="id", time="t", known_clusters=True, cv=100)
    evaluation, block = evaluate(settings, X, y, cv=2), X.t.between(8, 9)
    assert evaluation.predictions.index.equals(X.index[X.t >= 8])
    by_hand = fit(X[X.t < 8], y[X.t < 8], cv=100).predict(X[block])
    np.testing.assert_allclose(evaluation.predictions.ensemble[block], by_hand, atol=0.05)
    np.testing.assert_allclose(evaluation.predictions.last_value[block], y[X.t == 7].repeat(2))
    assert evaluation.importance(1).individual["W"] > 0
    assert "not the errors of forecasts" in " ".join(
        evaluate(settings.set_params(cv=3), X, y, cv=KFold(2, shuffle=True, random_state=0)).notes
    )


def test_a_forecast_that_was_not_declared_draws_a_warning(recwarn):
    X, y, past = panel()
    with pytest.warns(UserWarning, match="240 rows, 't' lies beyond.*time='t'"):
        fit(X[past], y[past], time=None).predict_intervals(X[~past])
    dealt = np.random.default_rng(0).random(len(X)) < 0.7
    fit(X[dealt], y[dealt], time=None).predict(X[~dealt])
    fit(X[past], y[past]).predict(X[~past])
    assert not recwarn.list


def test_what_cannot_be_forecast_is_refused(people):
    X, y, _ = panel(clusters=8, times=6)
    for message, action in {
        "needs known_clusters=True": lambda: fit(X, y, known_clusters=False),
        "Did you mean 't'": lambda: fit(X, y, time="T"),
        "one column of X": lambda: fit(X, y, time=["t", "W"]),
        "other than the ids": lambda: fit(X, y, time="id"),
        "1 missing value": lambda: fit(X.assign(t=X.t.mask(X.index == 3)), y),
        "two or more times": lambda: fit(X.assign(t=X.id), y),
        "order and spacing": lambda: fit(X.assign(t=X.t.map(dict(enumerate("abcdef")))), y),
        "could be swapped": lambda: fit(X.assign(t=(X.t + 1).map("01/0{}/2021".format)), y),
        "written as numbers": lambda: fit(X.assign(t=202010 + X.t + 88 * (X.t > 2)), y),
        "jump at the end of a year": lambda: fit(X.assign(t=2020.1 + X.t % 4 / 10 + X.t // 4).round(1), y),
        "as in training": lambda: fit(X, y).predict(X.assign(t=START)),
        "needs three times": lambda: evaluate(fit(X, y), X[X.t < 2], y[X.t < 2]),
        "Leave them out": lambda: TMLE(outcome_learner=SuperLearner(time="W")).fit(study_of(people)),
    }.items():
        with pytest.raises(ValueError, match=message):
            action()


@pytest.mark.parametrize("growth", [-0.05, 0.05])
def test_series_that_move_in_proportion_are_forecast_so_whatever_their_size(growth):
    X, _, past = panel(clusters=300, times=12)
    rng = np.random.default_rng(1)
    sizes = pd.Series(rng.normal(0, 1.4, 300)[X.id])
    y = np.exp(sizes + growth * X.t + rng.normal(0, 0.1, (300, 12)).cumsum(axis=1).ravel())
    rows, seen = fit(X[past], y[past]).predict_intervals(X[~past], level="individual"), y[~past]
    last, thirds = X.id[~past].map(y[past].groupby(X.id).last()), pd.qcut(sizes, 3)
    errors = np.log(pd.DataFrame({"ours": rows.prediction / seen, "last": last / seen})) ** 2
    assert errors.groupby(thirds, observed=True).mean().eval("ours < last").all()
    assert seen.between(rows.lower, rows.upper).groupby(thirds, observed=True).mean().min() > 0.85


def test_a_trend_may_carry_an_interval_below_zero():
    X, _, past = panel()
    y = 12.5 - X.t + np.random.default_rng(1).normal(0, 0.2, len(X))
    rows = fit(X[past], y[past]).predict_intervals(X[~past], level="individual")
    assert y[past].min() > 0
    assert y[~past].between(rows.lower, rows.upper).mean() > 0.85


@pytest.mark.parametrize("place", [27, 20])
def test_one_odd_outcome_is_pointed_out(place):
    X, y, past = panel()
    with pytest.warns(UserWarning, match="outcome of 1 jumps to 999,"):
        fit(X[past], y.mask(X.index == place, 999)[past])


def test_evaluate_warns_of_a_time_splitter_on_rows_that_are_not_in_time_order():
    X, y, _ = panel(clusters=20, times=6)
    with pytest.warns(UserWarning, match="60 of the 60 scored rows.*sort the rows by time"):
        evaluate(fit(X, y), X, y, cv=TimeSeriesSplit(2, test_size=30))


def test_an_ordinary_covariate_is_not_taken_for_a_time(recwarn):
    X, y, _ = panel("exchangeable", times=5)
    X = X.assign(t=np.random.default_rng(1).integers(20, 70, len(X)))
    fit(X, y + X.t / 5, time=None).predict(X[:1].assign(t=70))
    assert not recwarn.list
