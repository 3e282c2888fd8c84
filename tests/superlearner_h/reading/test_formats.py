"""Excel, Stata, SPSS, SAS, R and Parquet."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlwt

from superlearner_h import read_table

pytestmark = pytest.mark.filterwarnings("ignore:.*leading zeros")
HERE = Path(__file__).parent
FRAME = pd.DataFrame({"id": ["007", "7", "8"], "arm": [1.0, 2.0, 2.0], "age": [30.5, np.nan, 41.0]})
LABELS = {"arm": {1: "Usual care", 2: "Coaching"}}


def write_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for (row, column), value in np.ndenumerate(np.vstack([FRAME.columns, FRAME])):
        if pd.notna(value):
            sheet.write(row, column, value)
    book.save(path)


WRITERS = {
    "xls": write_xls,
    "ods": lambda path: FRAME.to_excel(path, index=False, engine="odf"),
    "xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2, startcol=1),
    "dta": lambda path: FRAME.to_stata(path, write_index=False),
    "sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "zsav": lambda path: pyreadstat.write_sav(FRAME, path, compress=True),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, path),
    "por": lambda path: pyreadstat.write_por(FRAME, path),
    "parquet": lambda path: FRAME.to_parquet(path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_reads_alike_and_explains_damage(suffix, tmp_path):
    path = tmp_path / f"data.{suffix}"
    WRITERS[suffix](path)
    frame = read_table(path, columns=list(FRAME), ids=["id"])
    pd.testing.assert_frame_equal(frame, FRAME, check_dtype=False)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match=f"data.{suffix}"):
        read_table(path, columns=list(FRAME))


def test_stata_labels_and_extended_missing_values(tmp_path):
    frame, path = FRAME.assign(age=[30.5, "a", 41.0]), tmp_path / "data.dta"
    pyreadstat.write_dta(frame, path, variable_value_labels=LABELS, missing_user_values={"age": ["a"]})
    found = read_table(path)
    assert found.arm.tolist() == ["Usual care", "Coaching", "Coaching"]
    np.testing.assert_array_equal(found.age, FRAME.age)


def test_spss_labels_and_user_missing_values(tmp_path):
    frame, path = FRAME.assign(age=[30.5, 99, 41.0]), tmp_path / "data.sav"
    labels = LABELS | {"age": {99: "Refused"}}
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges={"age": [99]})
    np.testing.assert_array_equal(read_table(path).age, FRAME.age)
    assert read_table(path).arm[0] == "Usual care"
    assert read_table(path, numeric=["arm"]).arm[0] == 1


def test_a_partly_labelled_column_stays_numbers_with_a_warning(tmp_path):
    pyreadstat.write_sav(
        FRAME.assign(age=[30, 99, 41]), tmp_path / "a.sav", variable_value_labels={"age": {99: "Refused"}}
    )
    with pytest.warns(UserWarning, match="99 = Refused"):
        assert read_table(tmp_path / "a.sav").age[1] == 99
    assert np.isnan(read_table(tmp_path / "a.sav", missing=["Refused"]).age[1])


@pytest.mark.parametrize(("file", "sheet"), [("trial.rds", None), ("two_frames.RData", "trial")])
def test_files_saved_by_r(file, sheet):
    """R 4.2 wrote FRAME with `arm` as a factor, a logical `smokes`, and a haven-labelled `sex`."""
    frame = read_table(HERE / file, ids=["id"], sheet=sheet)
    assert frame.id.tolist() == ["007", "7", "8"]
    assert frame.arm.tolist() == ["Usual care", "Coaching", "Coaching"]
    assert frame.sex.tolist() == ["female", "male", "female"]
    np.testing.assert_array_equal(frame[["age", "smokes"]].T, [FRAME.age, [1, 0, np.nan]])


def test_sheets_are_chosen_by_name_number_or_content(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["about the study"]}).to_excel(book, sheet_name="Notes", index=False)
        FRAME.to_excel(book, sheet_name="Baseline", index=False)
        FRAME.assign(later=1, age=50).to_excel(book, sheet_name="Follow-up", index=False)
    for choice in ({"sheet": "follow-up"}, {"sheet": 3}, {"columns": ["age", "later"]}):
        assert read_table(path, **choice).age[0] == 50
    with pytest.raises(ValueError, match=r"'Baseline', 'Follow-up' with --sheet"):
        read_table(path, columns=["age"])


def test_an_r_workspace_with_a_model_and_columns_of_many_classes():
    """R 4.2 saved the frame beside an lm, a function and an environment. `income` is an integer64."""
    with pytest.warns(UserWarning, match="not understood, and was left out") as caught:
        frame = read_table(HERE / "workspace.RData")
    assert [str(each.message).split("'")[1] for each in caught] == ["both", "nested", "odd"]
    np.testing.assert_allclose(frame.z, (frame.y - frame.y.mean()) / frame.y.std())
    np.testing.assert_array_equal(frame[["income", "wait"]].T, [[3e9, np.nan, -500], [1, 2, np.nan]])
    assert frame.day.tolist() == [pd.Timestamp("2020-01-01"), pd.NaT, pd.Timestamp("2021-01-01")]
    assert (frame.f.isna().tolist(), frame.place[0]) == ([False, True, False], "Café")


@pytest.mark.filterwarnings("error")
def test_an_r_column_matters_only_if_it_is_asked_for():
    assert read_table(HERE / "workspace.RData", columns=["y"]).y.tolist() == [1, 2, 4]
    with pytest.raises(ValueError, match=r"'odd'.*holds the class 'bits', which is not understood"):
        read_table(HERE / "workspace.RData", columns=["odd"])
    with pytest.raises(ValueError, match="duplicate header"):
        read_table(HERE / "twice.rds", columns=["y"])
    assert read_table(HERE / "twice.rds", columns=["y#2"]).iloc[:, 0].tolist() == [7, 8, 9]


def test_a_parquet_column_matters_only_if_it_is_asked_for(tmp_path):
    far = pa.array([2**31 - 1] * 3, pa.date32())
    pq.write_table(pa.table(FRAME.set_index("id")).append_column("far", far), tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(
        read_table(tmp_path / "a.parquet", columns=list(FRAME), ids="id"), FRAME, check_dtype=False
    )


@pytest.mark.parametrize("suffix", ["dta", "parquet"])
def test_ids_in_single_precision_draw_a_warning(suffix, tmp_path):
    frame, path = (
        pd.DataFrame({"id": np.float32([123456701, 123456702, 123456790])}),
        tmp_path / f"a.{suffix}",
    )
    frame.to_stata(path) if suffix == "dta" else frame.to_parquet(path)
    with pytest.warns(UserWarning, match="In 'id', single precision has rounded"):
        read_table(path, ids=["id"])
