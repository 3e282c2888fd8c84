"""Lists of levels, names with commas, cvcrand's allocations, and output that cannot be written."""

import csv
import io
import json
import subprocess
import sys
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from superlearner_h._command import main as engine
from superlearner_h._support import as_csv, versions
from tests.helpers import ROOT, difference, simulate, study_of, trial
from tmle import Unadjusted, randomization_test
from tmle._command import main

LINE = "a.csv --cluster id --exposure A --outcome Y --json"


def run(command, *flags):
    status, printed, errors = command(main, *LINE.split(), *flags)
    assert status == 0, errors
    return json.loads(printed)


@pytest.mark.parametrize(
    ("flags", "treated", "control"),
    [
        ("--treated 1,2", [1, 2], [0, 3]),
        ("--control 0,3", [1, 2], [0, 3]),
        ("--treated 1 --control 0,2", [1], [0, 2]),
    ],
)
def test_levels_are_joined(command, people, flags, treated, control):
    (data := people.assign(A=people.id % 4, Y=1 + people.index % 5 * people.Y)).to_csv("a.csv")
    printed = run(command, *f"{flags} --event 4,5 --estimator unadjusted".split())
    coded = data.assign(A=data.A.isin(treated), Y=data.Y >= 4)[data.A.isin(treated + control)]
    assert printed["effects"]["difference"] == pytest.approx(
        difference(Unadjusted().fit(study_of(coded))).to_dict()
    )
    assert "Y = 4 or 5" in printed["estimand"]


def test_several_treated_levels_against_one_control_stay_apart(people):
    study = study_of(people.assign(A=people.id % 4), treated=[1, 2], control=0)
    assert list(Unadjusted().fit(study).means.index) == [1, 2, 0]


def test_a_list_of_columns_may_hold_a_name_with_a_comma(command, people):
    name = "Symptoms (choice=Fever, cough)"
    people.to_csv("a.csv")
    expected = run(command, "--covariates", "Z,W,kind", "--library", "glm")["effects"]
    people.rename(columns={"W": name}).to_csv("a.csv")
    assert run(command, "--covariates", f"Z,{name},kind", "--library", "glm")["effects"] == expected
    fit = ["fit", "a.csv", "--cluster", "id", "--outcome", "Y", "--library", "glm", "--out", "m.slh"]
    assert command(engine, *fit, "--covariates", name)[0] == 0
    assert name in command(engine, "predict", "m.slh", "a.csv", "--level", "individual", "--keep", name)[1]


@pytest.mark.parametrize("names", [[""] * 10, [f"V{number}" for number in range(1, 11)]])
def test_cvcrand_saves_its_allocations_without_ids(command, names):
    (data := simulate(10)).to_csv("a.csv")
    allowed = np.array([np.isin(range(10), each) * 1 for each in combinations(range(10), 5)])
    chosen = (allowed == data.groupby("id").A.first().to_numpy()).all(axis=1)
    allowed, chosen = (each[chosen | (np.arange(len(chosen)) % 2 == 0)] for each in (allowed, chosen))
    table = pd.DataFrame(np.column_stack([chosen, allowed]), columns=["SchemeChosen", *names])
    table.to_csv("space.csv", index=False, quoting=csv.QUOTE_NONNUMERIC)
    study = trial(data, covariates=[], outcome="Y")
    expected = randomization_test(study, allocations=allowed).p_value
    flags = ["--randomized", "--randomization-test", "--allocations", "space.csv"]
    assert run(command, *flags)["randomization_test"]["p_value"] == expected
    saved = pd.read_csv("space.csv")
    assert randomization_test(study, allocations=saved).p_value == expected
    with pytest.raises(ValueError, match="not among the allocations"):
        randomization_test(study, allocations=saved.assign(SchemeChosen=np.roll(chosen * 1, 1)))


def test_a_line_break_in_a_cell_starts_no_row():
    cells = ["a\r=1+1", "b\n=1", "c\r\n@d"]
    rows = csv.reader(io.StringIO(as_csv(pd.DataFrame({"note": cells})), newline=""))
    assert [cell for (cell,) in rows] == ["note", *cells]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no device that is always full")
@pytest.mark.slow
def test_a_full_disk_gives_one_line():
    code = "import sys; from tmle._command import main; sys.exit(main())"
    arguments = [*LINE.split()[1:], "--estimator", "unadjusted", ROOT / "tests/reference/observational.csv"]
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [sys.executable, "-c", code, *arguments], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "No space left" in done.stderr


def test_the_version_of_xgboost_cpu_is_found(monkeypatch):
    from importlib import metadata

    real = metadata.version
    swapped = {"xgboost": "no-such-package", "xgboost-cpu": "numpy"}
    monkeypatch.setattr(metadata, "version", lambda name: real(swapped.get(name, name)))
    assert versions()["xgboost"] == np.__version__
