"""The flags of the effects that follow the primary one give what Python gives."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import trial
from tmle import (
    Ordinal,
    Survival,
    Unadjusted,
    combine,
    complier_effect,
    missing_sensitivity,
    spillover_effects,
)
from tmle._command import main


@pytest.fixture
def data(people):
    rng = np.random.default_rng(0)
    return people.assign(
        id="c" + people.id.astype(str),
        score=people.score.mask(people.index % 6 == 0).round(6),
        Y=people.Y.mask(people.index % 7 == 0),
        D=people.A * (people.index % 4 > 0),
        own=people.index % 2,
        T=rng.exponential(size=len(people)).round(4),
        status=rng.integers(3, size=len(people)),
    )


@pytest.fixture
def htmle(command, data):
    data.to_csv("data.csv", index=False)
    roles = [
        "--cluster",
        "id",
        "--exposure",
        "A",
        "--assignment-probability",
        0.5,
        "--estimator",
        "unadjusted",
    ]
    return lambda flags: command(main, "data.csv", *roles, *flags.split())


def assert_same(found, expected):
    for row, cells in expected.to_dict()["effects"].items():
        assert found["effects"][row] == pytest.approx(cells)


@pytest.mark.slow
def test_several_outcomes_each_get_every_analysis(htmle, data):
    flags = "--outcome score --outcome Y --uptake D --own-assignment own --tipping-point --subgroup kind"
    found = json.loads(htmle(f"{flags} --json")[1])
    studies = {name: trial(data, outcome=name, covariates=[]) for name in ("score", "Y")}
    assert_same(found["combined"], combine({name: Unadjusted().fit(each) for name, each in studies.items()}))
    for name, study in studies.items():
        assert_same(found["outcomes"][name]["complier"], complier_effect(study, Unadjusted(), uptake="D"))
        assert_same(found["outcomes"][name]["spillover"], spillover_effects(study, Unadjusted(), own="own"))
        assert_same(found["outcomes"][name]["missing_sensitivity"], missing_sensitivity(study, Unadjusted()))
    events = data.Y[data.kind == "a"].agg(["count", "sum"]).tolist()
    assert list(found["outcomes"]["Y"]["subgroups"]["kind"]["sizes"]["a"].values())[1:] == events
    status, printed, _ = htmle(f"{flags} --report page.html")
    assert status == 0
    for words in ("exclusion", "direct, control", "tipping point", "simultaneous"):
        assert words in printed
        assert words in Path("page.html").read_text()


@pytest.mark.parametrize(
    ("flags", "outcome"),
    [
        ("--outcome kind --levels c,a,b", Ordinal("kind", ["c", "a", "b"])),
        ("--outcome status --levels", Ordinal("status")),
        ("--outcome status --time T --horizon 1 --competing 2", Survival("T", "status", 1, competing=[2])),
    ],
)
@pytest.mark.slow
def test_ordinal_outcomes_and_competing_risks(htmle, data, flags, outcome):
    found = json.loads(htmle(f"{flags} --json --report page.html")[1])
    assert_same(found, Unadjusted().fit(trial(data, outcome=outcome, covariates=[])))
    assert ("Aalen–Johansen" in Path("page.html").read_text("utf-8")) == ("competing" in flags)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--outcome status --competing 2", "--competing needs --time"),
        ("--outcome status --levels --trials T", "Give one of them"),
        ("--outcome score,status --tipping-point", "For the outcome 'status': No outcome is missing"),
    ],
)
def test_refusals_come_before_any_fit(htmle, monkeypatch, flags, words):
    monkeypatch.delattr("tmle._estimation.Procedure.run")
    status, _, errors = htmle(flags)
    assert status == 2
    assert words in errors
