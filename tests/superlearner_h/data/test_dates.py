"""A covariate of dates is its days since 1970, however it is written."""

import numpy as np
import pandas as pd
import pytest

from superlearner_h import SuperLearner, evaluate, load, save
from superlearner_h._command import main

FORMS = {
    "timestamps": lambda days: days,
    "seconds": lambda days: days.astype("datetime64[s]"),
    "zoned": lambda days: days.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    "dates": lambda days: days.dt.date,
    "periods": lambda days: days.dt.to_period("D"),
    "iso": lambda days: days.dt.strftime("%Y-%m-%d"),
    "day first": lambda days: days.dt.strftime("%d/%m/%Y"),
    "durations": lambda days: days - pd.Timestamp(0),
}


@pytest.fixture
def numbers(X):
    days = np.random.default_rng(0).integers(18_000, 19_000, len(X)).astype(float)
    return X.assign(day=np.where(X.index == 4, np.nan, days))


def dated(numbers, form="timestamps"):
    return numbers.assign(day=FORMS[form](pd.to_datetime(numbers.day, unit="D")))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_dates_predict_as_their_numbers_do(numbers, people, form, tmp_path):
    y = people.score + numbers.day.fillna(18_500) / 100
    expected = SuperLearner("glm", cluster="id").fit(numbers, y).predict(numbers)
    fitted = SuperLearner("glm", cluster="id").fit(dated(numbers, form), y)
    save(fitted, tmp_path / "model.slh")
    for model in (fitted, load(tmp_path / "model.slh")):
        np.testing.assert_allclose(model.predict(dated(numbers, form)), expected, rtol=1e-9)
    assert "The covariate 'day' is read as days" in repr(fitted.summary())


def test_new_dates_may_be_written_otherwise_but_not_as_numbers(numbers, people):
    model = SuperLearner("glm", cluster="id").fit(dated(numbers), people.score)
    np.testing.assert_array_equal(model.predict(dated(numbers, "iso")), model.predict(dated(numbers)))
    assert np.isfinite(model.predict(numbers.assign(day=None))).all()
    with pytest.raises(ValueError, match=r"covariate 'day'.*in training it had dates"):
        model.predict(numbers)


@pytest.mark.parametrize("role", [{}, {"time": "day", "known_clusters": True}])
def test_years_of_two_digits_are_read_unless_their_century_is_in_doubt(numbers, people, role):
    model, days = SuperLearner("glm", cluster="id", cv=2, **role), dated(numbers.fillna(18_500)).day
    found = model.fit(numbers.assign(day=days.dt.strftime("%m/%d/%y")), people.score).cv_risk_
    pd.testing.assert_series_equal(found, model.fit(numbers.assign(day=days), people.score).cv_risk_)
    births = (days - pd.DateOffset(years=55)).dt.strftime("%m/%d/%y")
    with pytest.raises(ValueError, match=r"/67' of 'day' does not show its century"):
        model.fit(numbers.assign(day=births), people.score)


def test_a_cell_that_is_no_date_is_named(numbers, people):
    with pytest.raises(ValueError, match="also 'unknown' at row 4"):
        SuperLearner("glm", cluster="id").fit(dated(numbers, "iso").fillna("unknown"), people.score)


def test_an_evaluation_reads_dates(numbers, people):
    found, expected = (
        evaluate(SuperLearner("glm", cluster="id", cv=3), each, people.score, cv=3).risks
        for each in (dated(numbers), numbers)
    )
    pd.testing.assert_frame_equal(found, expected)


def test_the_command_reads_dates(numbers, people, command):
    dated(numbers, "iso").assign(y=people.score).to_csv("data.csv", index=False)
    roles = "--outcome y --cluster id --covariates W,Z,kind,day --library glm"
    assert command(main, *f"fit data.csv {roles} --out model.slh".split())[0] == 0
    assert (
        command(main, "predict", "model.slh", "data.csv", "--level", "individual", "--out", "rows.csv")[0]
        == 0
    )
    expected = SuperLearner("glm", cluster="id").fit(numbers, people.score).predict(numbers)
    np.testing.assert_allclose(pd.read_csv("rows.csv").prediction, expected, rtol=1e-8)
