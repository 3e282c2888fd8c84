import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from superlearner_h import Quantile, SuperLearner, evaluate
from superlearner_h._command import main
from tests.helpers import nested

ROLES = ["--cluster", "id", "--outcome", "score", "--covariates", "W,Z,kind", "--folds", "3"]
GLM = [*ROLES, "--library", "glm"]


@pytest.fixture
def run(command, people):
    people.to_csv("data.csv", index=False)
    return lambda *arguments: command(main, *arguments)


def test_fit_and_predict_equal_python(run, X, people):
    expected = SuperLearner("glm", cluster="id", cv=3).fit(X, people.score)
    status, out, _ = run("fit", "data.csv", *GLM, "--out", "model", "--json")
    assert status == 0
    np.testing.assert_allclose(
        [row["weight"] for row in json.loads(out)["candidates"].values()], expected.weights_
    )
    clusters = pd.read_csv(
        io.StringIO(run("predict", "model", "data.csv", "--interval", "0.9")[1]), index_col="id"
    )
    np.testing.assert_allclose(clusters, expected.predict_intervals(X))
    assert run("predict", "model", "data.csv", "--level", "individual", "--out", "rows.csv")[:2] == (0, "")
    np.testing.assert_allclose(pd.read_csv("rows.csv").prediction, expected.predict(X))


def test_evaluate_equals_python(run, X, people):
    expected = evaluate(SuperLearner("glm", cluster="id", cv=3), X, people.score, cv=3)
    found = json.loads(run("evaluate", "data.csv", *GLM, "--outer-folds", 3, "--importance", "--json")[1])
    assert found["risks"]["cluster"]["ensemble"]["risk"] == pytest.approx(
        expected.risks.risk["cluster", "ensemble"]
    )
    assert set(found["importance"]) == {"W", "Z", "kind"}
    assert "minus ensemble" in run("evaluate", "data.csv", *GLM, "--outer-folds", 2)[1]


def test_written_ids_are_as_typed_and_never_formulas(run, people):
    ids = {
        0: "007",
        1: "7",
        2: "12345678901234567890",
        3: "NA",
        4: "-3",
        5: "=1+1",
        6: "@a",
        7: "+b",
        8: "-c",
    }
    people.assign(id=people.id.replace(ids)).to_csv("data.csv", index=False)
    run("fit", "data.csv", *GLM, "--out", "model")
    written = [line.split(",")[0] for line in run("predict", "model", "data.csv")[1].splitlines()[1:10]]
    assert written == ["007", "7", "12345678901234567890", "NA", "-3", "'=1+1", "'@a", "'+b", "'-c"]


def test_a_users_own_library_needs_trust_to_load(run, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("my_own.py").write_text(
        "from libraries import GLM\nclass Mine(GLM): pass\nLIBRARY = {'mine': Mine()}\n"
    )
    assert "mine" in run("fit", "data.csv", *ROLES, "--library", "my_own:LIBRARY", "--out", "model")[1]
    status, _, errors = run("predict", "model", "data.csv")
    assert (status, "--trusted" in errors) == (2, True)
    assert run("predict", "model", "data.csv", "--trusted")[0] == 0


def test_rows_without_an_outcome_are_reported(run, people):
    people.assign(score=people.score.mask(people.index < 3)).to_csv("data.csv", index=False)
    assert "3 rows with no score left out" in run("fit", "data.csv", *GLM, "--out", "model")[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "data.csv", *GLM, "--out", "data.csv"], "would be overwritten"),
        (["fit", "data.csv", *GLM, "--out", "nowhere/model"], "folder that exists"),
        (["fit", "absent.csv", *GLM, "--out", "model"], "Cannot read absent.csv"),
        (["fit", "data.csv", *ROLES, "--library", "nothing:here", "--out", "model"], "module:attribute"),
        (["evaluate", "data.csv", *GLM, "--covariates", "score"], "one role"),
        (["predict", "data.csv", "data.csv"], "not a superlearner-h model"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(run, arguments, message):
    status, out, errors = run(*arguments)
    assert (status, out) == (2, "")
    assert message in errors


@pytest.mark.slow
def test_redirected_output_is_utf_8_whatever_the_code_page(run, people):
    people.assign(id=people.id.map("Łódź {}".format)).to_csv("data.csv", index=False)
    run("fit", "data.csv", *GLM, "--out", "model.slh")
    line = [
        sys.executable,
        "-c",
        "from superlearner_h._command import main; main()",
        "predict",
        "model.slh",
        "data.csv",
    ]
    output = subprocess.check_output(line, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert output.decode().splitlines()[1].startswith("Łódź 0,")


@pytest.mark.parametrize("flag", ["site,number", "both, as one"])
def test_the_cluster_is_several_columns_unless_one_has_that_name(run, people, flag):
    people.assign(site=people.id // 6, number=people.id % 6, **{"both, as one": people.id}).to_csv(
        "parts.csv"
    )
    run("fit", "data.csv", *GLM, "--out", "plain.slh")
    run("fit", "parts.csv", *GLM, "--cluster", flag, "--out", "parts.slh")
    plain, parts = (
        pd.read_csv(io.StringIO(run("predict", name, "parts.csv")[1])) for name in ("plain.slh", "parts.slh")
    )
    assert parts.prediction.equals(plain.prediction)
    assert ",".join(parts.columns) == f"{flag},prediction"


def test_a_library_in_a_file_named_as_our_package_is_explained(run):
    Path("libraries.py").write_text("MINE = []\n")
    assert "Rename that file" in run("evaluate", "data.csv", *GLM, "--library", "libraries:MINE")[2]


@pytest.mark.parametrize("level", ["cluster", "subcluster", "individual"])
@pytest.mark.slow
def test_known_clusters_a_history_and_three_levels_equal_python(command, level):
    X, outcomes = nested()
    y, old = outcomes["count"], (X.school < 20) & (X.index % 2 == 0)
    X.assign(y=y)[old].to_csv("old.csv", index=False)
    X.assign(y=y)[~old].to_csv("later.csv", index=False)
    roles = ["--cluster=school", "--subcluster=class", "--outcome=y", "--loss=poisson", "--folds=3"]
    status, out, err = command(main, "fit", "old.csv", *roles, "--known-clusters", "--out=model", "--json")
    assert (status, len(json.loads(out)["cluster_effects"])) == (0, 20)
    assert "ids and effects of 20 known clusters" in err

    settings = {
        "cluster": "school",
        "subcluster": "class",
        "loss": "poisson",
        "cv": 3,
        "known_clusters": True,
    }
    ensemble = SuperLearner(**settings).fit(X[old], y[old]).update(X[~old], y[~old])
    out = command(main, "predict", "model", "old.csv", "--history=later.csv", f"--level={level}")[1]
    found = pd.read_csv(io.StringIO(out))
    if level == "individual":
        np.testing.assert_allclose(found.prediction, ensemble.predict(X[old]))
    else:
        expected = ensemble.predict_clusters(X[old], level=level)
        np.testing.assert_allclose(found.set_index(expected.index.names).prediction[expected.index], expected)


def test_evaluate_can_know_clusters_and_check_lists_the_candidates(run, X, people):
    ensemble = SuperLearner("glm", cluster="id", cv=3, known_clusters=True)
    expected = evaluate(ensemble, X, people.score, cv=2).risks.risk["individual"]
    found = json.loads(run("evaluate", "data.csv", *GLM, "--outer-folds=2", "--known-clusters", "--json")[1])
    assert {name: row["risk"] for name, row in found["risks"]["individual"].items()} == pytest.approx(
        dict(expected)
    )
    found = json.loads(run("check", "data.csv", *GLM, "--json")[1])["candidates"]
    assert [row["fits"] for row in found.values()] == [True] * 4


@pytest.mark.filterwarnings("ignore:.*outcomes at each time")
def test_forecasts_and_their_rows_intervals_equal_python(run, people):
    days = pd.Timestamp("2021-01-20") + pd.to_timedelta(3 * people.groupby("id").cumcount(), "D")
    data, late = people.assign(day=days), days > "2021-02-05"
    for name, rows in (("past.csv", ~late), ("future.csv", late)):
        data[rows].to_csv(name, index=False, date_format="%d/%m/%Y")
    X = data[["id", "W", "Z", "kind", "day"]]
    expected = SuperLearner("glm", cluster="id", time="day", known_clusters=True, cv=3).fit(
        X[~late], data.score[~late]
    )
    assert "days since 1970" in run("fit", "past.csv", *GLM, "--time", "day", "--out", "model")[1]
    out = run(
        "predict", "model", "future.csv", "--level", "individual", "--interval", "0.8", "--keep", "day"
    )[1]
    found = pd.read_csv(io.StringIO(out))
    assert found.day.tolist() == pd.read_csv("future.csv").day.tolist()
    np.testing.assert_allclose(
        found.iloc[:, 2:], expected.predict_intervals(X[late], level="individual", confidence=0.8), rtol=1e-5
    )
    risks = json.loads(run("evaluate", "past.csv", *GLM, "--time", "day", "--outer-folds", 1, "--json")[1])[
        "risks"
    ]
    assert risks["individual"]["ensemble"]["risk"] < risks["individual"]["last_value"]["risk"]


@pytest.mark.parametrize(
    ("flags", "loss"), [(["--loss", "absolute"], "absolute"), (["--quantile", 0.8], Quantile(0.8))]
)
def test_quantiles_equal_python(run, X, people, flags, loss):
    run("fit", "data.csv", *GLM, *flags, "--out", "model")
    found = pd.read_csv(io.StringIO(run("predict", "model", "data.csv", "--level", "individual")[1]))
    expected = SuperLearner("glm", cluster="id", cv=3, loss=loss).fit(X, people.score).predict(X)
    np.testing.assert_allclose(found.prediction, expected, rtol=1e-5)
