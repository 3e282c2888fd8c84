"""The order of periods: from their type, their file, their text, or the user."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata

from benchmarks import cases
from superlearner_h import read_table
from superlearner_h._reading import chronological
from tmle import Unadjusted, randomization_test
from tmle._command import main

WEDGE = cases.wedge(np.random.default_rng(0))
DATA = WEDGE.data.query("(id + 2 * period) % 7 != 0").reset_index(drop=True)
WORDS = ["start", "early", "middle", "late", "end"]


def study(data, **changes):
    return cases.Case(data, WEDGE.roles, {}).study(covariates=[], **changes)


def named(names):
    return DATA.assign(period=np.array(names, dtype=object)[DATA.period])


def ticks(study):
    return [each.get_text() for each in Unadjusted().fit(study).plot_design().get_xticklabels()]


def figures(study):
    test = randomization_test(study, draws=300)
    return test.p_value, test.ci_lower, test.ci_upper


@pytest.mark.parametrize(
    "names",
    [
        "wave 2; wave 10; Wave 11",
        "Q1; Q2; Q10; Q12",
        "-2; -1; 0; 10",
        "week -2; week 0; week 12",
        "wave-2; wave-10",
        "Y1Q1; Y1Q2; Y2Q1; Y2Q2",
        "Year 1, quarter 3; Year 1, quarter 4; Year 2, quarter 1",
        "Term 2, Year 1; Term 3, Year 1; Term 1, Year 2",
        "FY20 Q4; FY21 Q1; FY21 Q2",
        "Q3 20; Q4 20; Q1 21; Q4 22",
        "month 0.25; month 0.5; month 1",
        "9:30; 13:00",
        "1 month; 1.5 months; 12 months",
        "1st wave; 2nd wave; 10th wave",
        "Jan; Feb; Mar; April; Sept",
        "Nov 2020; December 2020; Jan 2021",
        "Nov-21; Dec-21; Jan-22",
        "Mar 15; Apr 1; Apr 20",
        "Q4 2020; Q1 2021; Q2 2021",
        "2020Q4; 2021Q1",
        "4Q20; 1Q21",
        "2020-9; 2020-10; 2021-1",
        "12/2020; 1/2021",
        "15/12/2020; 01/02/2021; 15/02/2021",
        "12/15/20; 1/2/21; 2/1/21",
        "01/02/2021; 01/03/2021; 01/01/2022",
        "31dec2020; 01jan2021",
        "2021-01-09 08:00:00; 2021-01-10 07:00:00",
        "year 1, wave 9; year 1, wave 10; year 2, wave 1",
        "wave 2 of 2020; wave 1 of 2021",
        "2019/20; 2020/21",
        "0-3 months; 4-6 months; 10-12 months",
    ],
)
def test_text_is_ordered_by_what_it_says(names):
    names = names.split("; ")
    assert chronological(names) == tuple(range(len(names)))
    assert chronological(names[::-1]) == tuple(range(len(names)))[::-1]


@pytest.mark.parametrize(
    "names",
    [
        "pre; post",
        "pre 1; pre 2; post 1",
        "week 6; month 3",
        "01/02/2021; 02/01/2021",
        "Nov; Dec; Jan",
        "spring 2020; fall 2020; spring 2021",
        "wave 1; wave 01",
        "11/20; 12/20; 01/21",
        "28/01; 04/02; 11/02",
        "Year 1 Sep; Year 1 Mar; Year 2 Sep",
        "T-3; T-2; T-1",
        "2 weeks before; 1 week before",
        "wave 1.9; wave 1.10",
    ],
)
def test_text_that_can_be_read_in_two_ways_has_no_order(names):
    assert chronological(names.split("; ")) is None


FORMS = {
    "months": lambda: (named(["Jan", "Feb", "Mar", "Apr", "May"]), {}),
    "period_order": lambda: (named(WORDS), {"period_order": ["unused", *WORDS]}),
    "period_order, of numbers": lambda: (named([9, 3, 4, 1, 2]), {"period_order": [9, 3, 4, 1, 2]}),
    "categorical": lambda: (DATA.assign(period=pd.Categorical.from_codes(DATA.period, WORDS, True)), {}),
    "polars": lambda: (pl.from_pandas(named(WORDS)).cast({"period": pl.Enum(WORDS)}), {}),
    "quarters": lambda: (named(pd.period_range("2020Q3", periods=5, freq="Q")), {}),
    "zoned dates": lambda: (DATA.assign(period=pd.to_datetime(DATA.period, unit="D", utc=True)), {}),
    "dates": lambda: (named(pd.date_range("2020-12-30", periods=5).date), {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_gives_the_test_of_numbered_periods(form):
    data, roles = FORMS[form]()
    assert figures(study(data, **roles)) == pytest.approx(figures(study(DATA)))


@pytest.mark.parametrize("suffix", ["parquet", "rds", "dta", "sav"])
def test_a_file_keeps_its_order(suffix, tmp_path):
    path, (ordered, _) = tmp_path / f"wedge.{suffix}", FORMS["categorical"]()
    if suffix == "parquet":
        ordered.to_parquet(path)
    elif suffix == "rds":
        factor, both = b"\0\0\0\x06factor", b"\0\0\0\x07ordered\0\x04\0\x09\0\0\0\x06factor"
        rdata.write_rds(path, ordered, compression=None)  # it writes a plain factor, so add the class
        before, _, after = path.read_bytes().partition(factor)
        path.write_bytes(before[:-8] + b"\0\0\0\x02" + before[-4:] + both + after)
    else:
        write = getattr(pyreadstat, f"write_{suffix}")
        write(DATA, str(path), variable_value_labels={"period": dict(enumerate(WORDS))})
    assert ticks(study(read_table(path))) == WORDS


def test_codes_that_are_merely_alphabetical_yield_to_the_text(tmp_path):
    months = ["Jan", "Feb", "Mar", "Apr", "May"]
    coded = named([sorted(months).index(month) for month in months]).astype({"period": int})
    pyreadstat.write_dta(
        coded, str(tmp_path / "a.dta"), variable_value_labels={"period": dict(enumerate(sorted(months)))}
    )
    assert ticks(study(read_table(tmp_path / "a.dta"))) == months


def test_a_named_baseline_comes_before_the_periods_that_have_an_order():
    names = ["start", "month 3", "month 6", "month 12", "month 24"]
    assert ticks(study(named(names), baseline="start")) == names


def test_what_needs_an_unknown_order_asks_for_it_and_the_rest_works(tmp_path):
    result = Unadjusted().fit(study(named(WORDS), baseline="start"))
    pd.testing.assert_frame_equal(result.table, Unadjusted().fit(study(DATA, baseline=0)).table)
    result.report(tmp_path / "report.html")
    for action in (result.plot_design, lambda: randomization_test(study(named(WORDS)))):
        with pytest.raises(ValueError, match=r"period_order=\[...\] \(--period-order\)"):
            action()
    complete = WEDGE.data.assign(period=np.array(WORDS)[WEDGE.data.period])
    assert randomization_test(study(complete), draws=99).n_allocations == 99


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"period_order": WORDS[1:]}, "does not for 'start'"),
        ({"period_order": [*WORDS, "end"]}, "does not for 'end'"),
        ({"period_order": WORDS, "period": None}, "needs period="),
    ],
)
def test_a_wrong_order_is_refused(roles, message):
    with pytest.raises(ValueError, match=message):
        study(named(WORDS), **roles)


def test_the_command_takes_the_order(command):
    named(WORDS).to_csv("wedge.csv", index=False)
    line = (
        "wedge.csv --cluster id --exposure A --outcome Y --period period --randomized --estimator unadjusted"
    )
    arguments = [*line.split(), "--randomization-test", "--json"]
    status, _, error = command(main, *arguments)
    assert (status, "--period-order" in error) == (2, True)
    found = json.loads(command(main, *arguments, "--period-order", ",".join(WORDS))[1])["randomization_test"]
    assert found["p_value"] == randomization_test(study(DATA)).p_value
