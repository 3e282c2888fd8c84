"""A note's topic and severity decide where it is shown, and its text never does."""

import html
import re

import pytest

from tests.helpers import study_of
from tmle import Unadjusted
from tmle._notes import Note, details, texts_of, warning


def test_texts_come_once_each_by_severity():
    notes = [Note("a"), warning("b"), *details("design", "c", ""), Note("a"), warning("d")]
    assert texts_of(notes, "warning", "note") == ("b", "d", "a")
    assert texts_of(notes, "detail") == ("c",)


def test_the_methods_paragraph_takes_what_was_done_to_the_data_whatever_the_columns_are_called(
    people, tmp_path
):
    data = people.assign(w=(people.index % 10 > 0) * 1, **{"left out": people.W})
    result = Unadjusted().fit(study_of(data, weights="w", post_baseline=["left out"]))
    result.report(tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    methods = re.search("<h2>Methods</h2>(.*?)<h2>", page, re.DOTALL)[1]
    assert f"We excluded {(data.w == 0).sum()} observations" in methods
    assert "because their weight is zero" in page
    assert "'left out' went unused" in page
    assert "went unused" not in methods


def test_warnings_lead_the_notes(people):
    with pytest.warns(UserWarning, match="only 3.0 clusters"):
        result = Unadjusted().fit(study_of(people.assign(A=people.id < 3), outcome="score"))
    assert result.notes[:1] == result.warnings
    assert "was scaled" in result.notes[1]
