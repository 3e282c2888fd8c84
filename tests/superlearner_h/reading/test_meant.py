"""A cell means what its author saw: a typed decimal, a merged value, a local date, a category of its own."""

import datetime
import io
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlwt

from superlearner_h import SuperLearner, read_table
from superlearner_h._command.where import Condition, keep_rows
from superlearner_h._data import as_numbers
from superlearner_h._reading import as_frame, as_typed, find_level

HERE = Path(__file__).parent
DAYS = pd.Series(pd.to_datetime(["2021-01-15", "2021-02-01", "2021-02-15"]))


def text(content, **options):
    return read_table(io.BytesIO(content.encode()), **options)


def test_single_precision_gives_back_every_decimal_of_six_digits():
    rng = np.random.default_rng(0)
    typed = [float(f"{rng.integers(-(10**6), 10**6)}e{power}") for power in rng.integers(-12, 1, 20_000)]
    np.testing.assert_array_equal(as_typed(np.float32(typed).astype(float)), typed)


@pytest.mark.parametrize("values", [[float(np.float32(0.3)), 0.3], [2.0**24 + 2, 1e300, np.nan, np.inf], []])
def test_doubles_and_whole_numbers_stay(values):
    np.testing.assert_array_equal(as_typed(np.array(values)), values)


@pytest.mark.parametrize("write", ["dta", "parquet", "sav"])
def test_a_file_in_single_precision_matches_what_was_typed(write, tmp_path):
    data, path = pd.DataFrame({"x": np.float32([0.3, 99.9, 0.1])}), tmp_path / f"a.{write}"
    writers = {"dta": data.to_stata, "parquet": data.to_parquet}
    writers.get(write, lambda path: pyreadstat.write_sav(data.astype(float), path))(path)
    frame = read_table(path, missing=["99.9"])
    np.testing.assert_array_equal(frame.x, [0.3, np.nan, 0.1])
    assert [len(keep_rows(frame, [Condition.parse(each)])) for each in ("x<=0.3", "x=0.1", "x>0.1")] == [
        2,
        1,
        1,
    ]
    assert list(read_table(path, categorical=["x"]).x) == ["0.3", "99.9", "0.1"]


@pytest.mark.parametrize("hold", [pd.DataFrame, pl.DataFrame, pa.table])
def test_so_does_a_frame(hold):
    series = as_frame(hold({"x": np.float32([0.3, 0.7])})).x
    assert as_numbers(series, "time").tolist() == [0.3, 0.7]
    assert find_level(series.astype(float), "0.7", "treated", {}) == series[1]


def test_a_category_learned_in_single_precision_is_known_as_typed():
    doses = np.tile([0.1, 0.3], 10)
    X = pd.DataFrame({"dose": pd.Categorical(np.float32(doses).astype(float))})
    ensemble = SuperLearner("glm", cv=2).fit(X, 10 * doses + np.arange(20) / 100)
    np.testing.assert_array_equal(
        ensemble.predict(pd.DataFrame({"dose": doses.astype(str)})), ensemble.predict(X)
    )


def write_merged(path):
    """A title across the top, and two sites whose name and wealth are merged down their rows."""
    data = pd.DataFrame({"site": list("aaabb"), "wealth": [1.5] * 3 + [2.5] * 2, "y": [1, 2, None, 4, 5]})
    if path.suffix != ".xls":
        data.rename_axis("row").set_index(["site", "wealth"], append=True).reorder_levels([1, 2, 0]).to_excel(
            path
        )
        return data
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    sheet.write_merge(0, 1, 0, 2, "A study")
    for column, name in enumerate(data):
        sheet.write(2, column, name)
    for first, last in ((0, 2), (3, 4)):
        sheet.write_merge(first + 3, last + 3, 0, 0, data.site[first])
        sheet.write_merge(first + 3, last + 3, 1, 1, data.wealth[first])
    for row, value in data.y.items():
        sheet.write(row + 3, 2, "NA" if np.isnan(value) else value)
    book.save(path)
    return data


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_a_merged_cell_is_read_in_each_of_its_rows(suffix, tmp_path):
    expected = write_merged(path := tmp_path / f"a.{suffix}")
    frame = read_table(path, columns=list(expected))
    assert list(frame.site) == list(expected.site)
    np.testing.assert_array_equal(frame[["wealth", "y"]], expected[["wealth", "y"]])
    assert "In 'site', 'wealth', a merged cell's value was read in each of its rows." in " ".join(
        frame.attrs["notes"]
    )
    assert not any("merged" in note for note in read_table(path, columns=["y"]).attrs["notes"])


def test_a_list_in_a_workspace_gives_the_frame_that_has_the_columns_at_their_local_time():
    frame = read_table(HERE / "list.RData", columns=["nairobi", "lima"])
    assert frame.iloc[0].tolist() == [pd.Timestamp("2014-03-30"), pd.Timestamp("2014-03-30 23:30")]
    assert frame.attrs["notes"] == ["The data frame 'study$tables$visits' was read."]
    assert list(read_table(HERE / "list.RData", sheet="dictionary")) == ["name"]
    with pytest.raises(ValueError, match=r"several data frames.*'study\$dictionary'"):
        read_table(HERE / "list.RData")
    with pytest.warns(UserWarning, match="'unknown' name no known time zone"):
        read_table(HERE / "list.RData", columns=["unknown"])


def test_polars_keeps_the_local_time():
    zoned = pl.from_pandas(DAYS.to_frame("d")).with_columns(
        pl.col("d").dt.replace_time_zone("Africa/Nairobi")
    )
    assert list(as_frame(zoned).d) == list(DAYS)


def test_parquet_metadata_that_describes_another_table_is_ignored(tmp_path):
    data, path = pd.DataFrame({"g": [1.0, 1, 2, 2], "y": [1.0, 2, 3, 4]}), tmp_path / "a.parquet"
    for table, expected in (
        (pa.Table.from_pandas(data.rename_axis("person")).filter(pc.field("y") > 2), data[2:]),
        (pa.Table.from_pandas(data.set_index("g")).select(["y"]), data[["y"]]),
    ):
        pq.write_table(table, path)
        assert read_table(path).to_dict("list") == expected.to_dict("list")


def test_codes_that_share_a_label_draw_a_warning_and_stay_apart_as_ids(tmp_path):
    labels = {"village": {1: "San Jose", 2: "San Jose ", 3: "Lima"}}
    pyreadstat.write_dta(
        pd.DataFrame({"village": [1, 2, 3]}), path := tmp_path / "a.dta", variable_value_labels=labels
    )
    with pytest.warns(UserWarning, match="codes '1', '2' share the label 'San Jose'"):
        read_table(path)
    assert read_table(path, ids=["village"]).village.nunique() == 3


SPELLINGS = {
    "typed": DAYS,
    "with a time": DAYS + pd.Timedelta("9h"),
    "zoned": DAYS.dt.tz_localize("Africa/Nairobi"),
    "objects": DAYS.dt.date,
    **{each: DAYS.dt.strftime(each) for each in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d%b%Y", "%B %d, %Y")},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_date_is_matched_as_a_date(spelling, tmp_path):
    (series := SPELLINGS[spelling]).to_frame("d").to_parquet(path := tmp_path / "a.parquet")
    for wanted in ("2021-01-15", "15/01/2021", datetime.date(2021, 1, 15), DAYS[0]):
        assert find_level(series, wanted, "baseline", {}) == series[0]
    conditions = {
        "d=2021-02-01": [1],
        "d!=2021-02-01": [0, 2],
        "d<=2021-02-01": [0, 1],
        "d>15/01/2021": [1, 2],
    }
    for condition, rows in conditions.items():
        assert list(keep_rows(read_table(path), [Condition.parse(condition)]).index) == rows
    assert read_table(path, missing=["2021-01-15"]).d.isna().tolist() == [True, False, False]


def test_dates_that_have_two_readings_are_not_guessed():
    frame = text("d\n01/02/2021\n02/01/2021\n")
    with pytest.raises(ValueError, match="not a level"):
        find_level(frame.d, "2021-02-01", "baseline", {})
    with pytest.raises(ValueError, match="day or the month first"):
        keep_rows(frame, [Condition.parse("d<2021-01-15")])
    assert text("d\n01/02/2021\n02/01/2021\n15/01/2021\n", missing=["01/02/2021"]).d.isna().sum() == 1
    with pytest.raises(ValueError, match="century"):
        keep_rows(text("d\n15-Jan-65\n15-Feb-75\n"), [Condition.parse("d<1970-01-01")])


@pytest.mark.parametrize("sign", [">", "="])
def test_a_time_of_day_is_not_taken_for_the_whole_day(sign):
    with pytest.raises(ValueError, match="--where"):
        keep_rows(
            text("d\n2021-01-15 08:00:00\n2021-01-15 15:00:00\n"),
            [Condition.parse(f"d{sign}2021-01-15 12:00")],
        )


def test_numbers_among_several_words_for_no_answer_are_still_refused():
    with pytest.raises(ValueError, match="looks numeric"):
        text("\n".join(["x", *"01" * 20, "unk", "ref", "dk"]))


@pytest.mark.parametrize(
    "levels", [["4", "4", "4", "f", "r"], ["0", "1", "2", "2", "3+"], ["1", "2", "3a", "3b", "4"]]
)
def test_categories_may_be_named_by_numbers(levels):
    assert list(text("\n".join(["x", *levels])).x) == levels
    X, y = pd.DataFrame({"x": levels * 4}), np.arange(20.0)
    found, expected = (
        SuperLearner("glm", cv=2).fit(each, y).predict(each) for each in (X, X.astype("category"))
    )
    np.testing.assert_allclose(found, expected)
