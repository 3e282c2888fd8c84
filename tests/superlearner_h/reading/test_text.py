"""Delimited text, as people really save it."""

import bz2
import gzip
import io

import numpy as np
import pandas as pd
import pytest

from superlearner_h import read_table

pytestmark = pytest.mark.filterwarnings("ignore:.*leading zeros")
CLEAN = "id,arm,poids à J0,n\n007,Yes,61.5,3\n007,Yes,,4\n7,No,70.25,5\n7,No,58.5,6\n8,Yes,1.5,7\n"
NAMES = ["id", "arm", "poids à J0", "n"]
VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2, least packed": bz2.compress(CLEAN.encode(), 1),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "excel's hint": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Trial export, final\n\n" + CLEAN,
    "padded title": "Trial export,,,\n,,,\n" + CLEAN,
    "empty rows and columns": "".join(f",{line},,\n,,,,,,\n\n" for line in CLEAN.splitlines()),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",", " , "),
    "header case": CLEAN.replace("id,arm", "ID,Arm"),
    "label case": CLEAN.replace("8,Yes", "8,YES "),
    "quotes": "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.splitlines()),
    **{f"missing as {text}": CLEAN.replace(",,", f",{text},") for text in ("NA", ".", "n/a", " ", "#N/A")},
}


def read(content, **settings):
    return read_table(io.BytesIO(content if isinstance(content, bytes) else content.encode()), **settings)


@pytest.mark.parametrize("content", [CLEAN, *VARIANTS.values()], ids=["clean", *VARIANTS])
def test_a_variant_reads_as_the_clean_file(content):
    frame = read(content, columns=NAMES, ids=["id"])
    assert frame.id.tolist() == ["007", "007", "7", "7", "8"]
    assert frame.arm.tolist() == ["Yes", "Yes", "No", "No", "Yes"]
    np.testing.assert_array_equal(frame[NAMES[2:]].T, [[61.5, np.nan, 70.25, 58.5, 1.5], [3, 4, 5, 6, 7]])


def test_a_row_of_totals_is_left_out_with_a_warning():
    with pytest.warns(UserWarning, match=r"line 7.*'Total'.*left out"):
        assert read(CLEAN + "Total,,191.75,25\n").n.tolist() == [3, 4, 5, 6, 7]
    assert len(read("brand,n\nShell,1\nTotal,2\nTotal,3\n")) == 3


def test_rows_appended_in_a_code_page_keep_their_labels():
    with pytest.warns(UserWarning, match="first on line 4"):
        frame = read("place,n\nCafé,1\nCafé,2\n".encode() + "Café,3\n".encode("cp1252"))
    assert frame.place.tolist() == ["Café"] * 3


def test_ids_and_categories_called_na_or_none_are_kept():
    with pytest.warns(UserWarning, match="'NA' is taken as an id"):
        frame = read("id,region,schooling\nNA,NA,None\n12345678901234567891,EU,Primary\n", ids=["id"])
    assert frame.to_numpy().tolist() == [["NA", "NA", "None"], ["12345678901234567891", "EU", "Primary"]]


@pytest.mark.parametrize(
    ("content", "message", "settings", "values"),
    [
        ('a,x\n1,"1,234"\n2,"5,678"', "'1,234'.*--decimal", {"decimal": "."}, [1234, 5678]),
        ("a;x\n1;1,234\n2;5,678", "'1,234'.*--decimal", {"decimal": ","}, [1.234, 5.678]),
        ("a,x\n1,12\n2,<5\n3,40", "'x'.*'<5' at line 3.*--missing", {"missing": ["<5"]}, [12, np.nan, 40]),
        ("x,x\n1,2\n3,4", "duplicate header.*'x#2'", {"columns": ["x#2"]}, [2, 4]),
    ],
)
def test_what_is_ambiguous_names_the_setting_that_settles_it(content, message, settings, values):
    with pytest.raises(ValueError, match=message):
        read(content)
    np.testing.assert_array_equal(read(content, **settings).iloc[:, -1], values)


def test_codes_and_missing_values_are_marked_and_described():
    frame = read("class,age\n10,99\n99,30\n10,99.0", categorical=["class"], missing={"age": [99]})
    assert frame["class"].cat.categories.tolist() == ["10", "99"]
    assert frame.age.isna().tolist() == [True, False, True]
    assert "2 missing" in frame.attrs["columns"]["age"]


def test_another_code_page_is_named_by_the_user():
    content = "город,n\nТверь,1\n".encode("cp1251")  # noqa: RUF001
    assert "--encoding" in read(content).attrs["notes"][0]
    assert read(content, encoding="cp1251").iloc[0, 0] == "Тверь"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("age,b\n", "no rows"),
        ("aeg,b\n1,2", "Did you mean 'aeg'"),
        ("age,b\n1,2\n3,4\n5,6,7\n8,9", "3 cells on line 4"),
        ('age,b\n1,"open\n3,4', "quote on line 2"),
        pytest.param(gzip.compress(CLEAN.encode())[:-9], "cut short", id="gzip"),  # its bytes hold the time
        (b"\x89PNG\0\0\0\1" + bytes(range(1, 255)), "not text"),
    ],
)
def test_a_broken_file_is_explained(content, message):
    with pytest.raises(ValueError, match=message):
        read(content, columns=["age"])


def test_a_second_file_is_joined_and_unmatched_ids_are_reported():
    def join(second):
        return read(CLEAN, join=io.BytesIO(second), on="id")

    with (
        pytest.warns(UserWarning, match=r"no row for 1 id \('8'\)"),
        pytest.warns(UserWarning, match=r"lacks \('9'\)"),
    ):
        frame = join(b"ID;beds\n7;20\n007;10\n9;30\n")
    pd.testing.assert_series_equal(frame.beds, pd.Series([10, 10, 20, 20, np.nan], name="beds"))
    with pytest.raises(ValueError, match=r"one row for each id.*'7'"):
        join(b"id,beds\n7,20\n7,21\n")
    with pytest.raises(ValueError, match="No id in 'id' matches"):
        join(b"id,beds\na,20\n")


def test_spellings_of_one_id_are_merged_in_a_file_and_across_a_join():
    rows = "site,id,n\nNorth End,7,1\nNorth\xa0End,7.0,2\nNorth  End,8,3\nSouth,7,4\nNorth End,8,5\n"
    frame = read(
        rows,
        join=io.BytesIO(b"site,id,beds\nNorthEnd,7,10\nNorthEnd,8.0,20\nSouth,7,30\n"),
        on=["site", "id"],
    )
    assert frame.site.tolist() == ["North End"] * 3 + ["South", "North End"]
    assert (frame.id.tolist(), frame.beds.tolist()) == (list("77878"), [10, 10, 20, 30, 20])
    assert "In 'site', spellings that differ" in frame.attrs["notes"][0]


@pytest.mark.parametrize("units", [",,kg,", ",,kg,count", "code,1 = yes,kg,count", ",,-,-"])
def test_a_row_of_units_is_named_even_if_its_words_are_in_other_columns(units):
    with pytest.raises(ValueError, match=r"line 2 looks like a row of units.*'(kg|-)'"):
        read(CLEAN.replace("n\n", f"n\n{units}\n", 1), columns=["id", "arm"])
