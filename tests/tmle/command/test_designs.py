"""The flags of each design give what Python does."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks import cases
from tests.helpers import simulate
from tmle import TMLE, Rate, Unadjusted
from tmle._command import main

RNG = np.random.default_rng(0)
ROLES = ["data.csv", "--cluster=id", "--exposure=A", "--outcome=Y", "--json"]
THREE, STRATIFIED = cases.several(RNG), cases.stratified(RNG, ((4, 2), (3, 3), (3, 6)))
STRATIFIED.data["p"] = np.array([1 / 3, 1 / 2, 2 / 3])[STRATIFIED.data.stratum]


@pytest.mark.parametrize(
    ("case", "flags", "roles", "settings"),
    [
        (THREE, "--control=0 --assignment-probability=0=1/3,1=1/3,2=1/3", {}, {}),
        (THREE, "--control=0 --treated=2,1 --assignment-probability=observed", {"treated": [2, 1]}, {}),
        (
            cases.factorial(RNG),
            "--exposure=A,B --treated=1,0 --assignment-probability=.5",
            {"treated": [1, 0]},
            {},
        ),
        (cases.totals(RNG), "--trials=N --assignment-probability=1/2", {}, {}),
        (
            cases.rates(RNG),
            "--person-time=T --per=100 --assignment-probability=1/2",
            {"outcome": Rate("Y", "T", 100)},
            {},
        ),
        (
            cases.censored(RNG, summary="mean"),
            "--time=T --horizon=2 --summary=mean --assignment-probability=1/2",
            {},
            {},
        ),
        (
            cases.wedge(RNG),
            "--period=period --baseline=0 --assignment-probability=observed --randomization-test",
            {"baseline": 0},
            {},
        ),
        (cases.individual(RNG, 20), "--exposure-level=individual", {}, {"propensity_learner": "glm"}),
        (cases.individual(RNG, 20, randomized=True), "--exposure-level=individual --strata=id", {}, {}),
        (STRATIFIED, "--strata=stratum --randomization-test", {}, {}),
        (STRATIFIED, "--assignment-probability=p", {"strata": None, "assignment_probability": "p"}, {}),
        (
            cases.among_treated(RNG),
            "--population=treated",
            {},
            {"population": "treated", "propensity_learner": "glm"},
        ),
    ],
)
@pytest.mark.slow
def test_the_flags_equal_python(command, case, flags, roles, settings):
    case.data.to_csv("data.csv", index=False)
    status, out, err = command(
        main, *ROLES, "--covariates=W,Z", "--library=glm", "--report=out.html", *flags.split()
    )
    assert status == 0, err
    expected = TMLE(outcome_learner="glm", **settings).fit(case.study(**roles)).to_dict()
    found, expected = (
        pd.json_normalize(each["effects"]).astype(float) for each in (json.loads(out), expected)
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


@pytest.fixture
def data():
    people = simulate(40)
    days = pd.to_datetime(people.index % 300, unit="D").strftime("%Y-%m-%d")
    return people.assign(W=people.W.mask(people.index % 11 == 0), day=days, **{"a<b": people.index % 2})


@pytest.mark.parametrize(
    ("conditions", "query"),
    [
        (["kind=a"], "kind == 'a'"),
        (["kind == 'A'"], "kind == 'a'"),
        (["kind=a,b", "W >= -0.5"], "kind != 'c' and W >= -0.5"),
        (["id<30", "id!=3.0"], "id < 30 and id != 3"),
        (["W!=NA"], "W == W"),
        (["day>1970-03-01"], "day > '1970-03-01'"),
        (['"a<b"=1'], "`a<b` == 1"),
    ],
)
def test_where_keeps_rows_and_reports_the_others(command, data, conditions, query):
    data.to_csv("data.csv", index=False)
    flags = [f"--where={each}" for each in conditions]
    found, kept = json.loads(command(main, *ROLES, "--estimator=unadjusted", *flags)[1]), data.query(query)
    expected = Unadjusted().fit(cases.Case(kept, {}, {}).study()).table.estimate["difference"]
    assert found["effects"]["difference"]["estimate"] == pytest.approx(expected)
    assert sum(int(note.split()[0]) for note in found["input"]["notes"] if "--where" in note) == len(
        data
    ) - len(kept)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("kind", "no comparison"),
        ("kind!=d", "not a value"),
        ("kind>1", "is no number"),
        ("W>0 and Z>0", "one comparison to each"),
        ("W>99", "No row is left"),
        ("__import__('os').mkdir('ran')==1", "no column"),
    ],
)
def test_where_is_only_ever_a_comparison(command, data, condition, message):
    data.to_csv("data.csv", index=False)
    status, _, err = command(main, *ROLES, f"--where={condition}")
    assert status == 2
    assert message in err


@pytest.mark.parametrize("flags", ["--time=W", "--horizon=2", "--per=10", "--trials=W --person-time=Z"])
def test_half_an_outcome_is_refused(command, data, flags):
    data.to_csv("data.csv", index=False)
    status, _, err = command(main, *ROLES, *flags.split())
    assert (status, flags.split("=")[0] in err) == (2, True)
