"""Classes and explanations on the command line."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from superlearner_h import SuperLearner, SuperLearnerClassifier, load
from superlearner_h._command import main
from tests.helpers import choices

X, Y, _ = choices(30)
FIT = "fit data.csv --cluster id --covariates W,Z,kind --library glm --folds 3 --out model.slh"


@pytest.fixture
def run(command):
    codes = Y.map({"walk": 1, "bus": 2, "car": 3})
    X.assign(mode=Y, code=codes, score=X.W + codes, odd=Y.replace("bus", "=1+1")).to_csv(
        "data.csv", index=False
    )

    def run(line, status=0):
        found, output, errors = command(main, *line.split())
        assert (found != 0) == (status != 0), errors
        return errors if status else output

    return run


def table(text):
    return pd.read_csv(io.StringIO(text))


def test_words_are_classes(run):
    run(f"{FIT} --outcome mode")
    model = SuperLearnerClassifier("glm", cluster="id", cv=3).fit(X, Y)
    rows, shares = (
        table(run("predict model.slh data.csv --level individual")),
        table(run("predict model.slh data.csv")),
    )
    assert list(rows) == ["id", "prediction", "probability_bus", "probability_car", "probability_walk"]
    assert list(rows.prediction) == list(model.predict(X))
    np.testing.assert_allclose(rows.iloc[:, 2:], model.predict_proba(X), atol=1e-7)
    np.testing.assert_allclose(
        shares[["share_bus", "share_car", "share_walk"]], model.predict_clusters(X), atol=1e-7
    )
    assert "Leave --interval out" in run("predict model.slh data.csv --interval 0.9", 1)


def test_codes_are_classes_only_when_asked(run):
    assert "--classes" in " ".join(run(f"{FIT} --outcome code").split())
    assert isinstance(load("model.slh"), SuperLearner)
    run(f"{FIT} --outcome code --classes")
    assert list(load("model.slh").classes_) == [1, 2, 3]


def test_an_order_is_listed_or_taken_from_the_codes(run):
    found = []
    for flags in ("--outcome code --ordered", "--outcome mode --ordered walk,bike,bus,car"):
        assert "cumulative_logit_pooled" in run(f"{FIT} {flags}")
        found.append(table(run("predict model.slh data.csv")))
    np.testing.assert_allclose(found[0].share_1, found[1].share_walk)
    assert "lacks 'car'" in run(f"{FIT} --outcome mode --ordered walk,bus", 1)


def test_a_file_states_its_own_order(run):
    data = pd.read_csv("data.csv").astype({"mode": pd.CategoricalDtype(["walk", "bus", "car"], ordered=True)})
    data.to_parquet("data.parquet")
    data.to_stata("data.dta", write_index=False)
    for name, flag in (("data.parquet", ""), ("data.parquet", "--ordered"), ("data.dta", "--ordered")):
        assert "'walk' < 'bus' < 'car'" in run(f"{FIT} --outcome mode {flag}".replace("data.csv", name))


def test_classes_that_are_partly_numbers_point_to_the_flag(run):
    X.assign(
        visits=Y.map({"bus": "0", "car": "1-2", "walk": "3+"}), dose=Y.map({"bus": 0, "car": 0.5, "walk": 1})
    ).to_csv("data.csv")
    assert "--classes" in run(f"{FIT} --outcome visits", 1)
    for name in ("visits", "dose"):
        run(f"{FIT} --outcome {name} --classes")
        assert len(load("model.slh").classes_) == 3


@pytest.mark.parametrize("flags", ["--outcome mode", "--outcome code --classes"])
def test_clusters_are_known_from_the_fit_or_a_history(run, flags):
    effects = json.loads(run(f"{FIT} {flags} --known-clusters --json"))["cluster_effects"]
    assert [name.partition("_")[0] for name in effects[0]] == ["id", "effect", "effect", "effect"]
    run(f"{FIT} {flags}")
    content = json.loads(run("predict model.slh data.csv --history data.csv --json"))
    assert len(content["cluster_effects"]) == len(content["predictions"]) == 30


def test_classes_are_evaluated_and_checked(run):
    roles = "data.csv --cluster id --outcome mode --covariates W,Z --library glm --folds 2"
    content = json.loads(run(f"evaluate {roles} --outer-folds 2 --json"))
    assert content["scores"]["ensemble"]["log_loss"] < content["scores"]["mean"]["log_loss"]
    assert "multinomial_pooled" in run(f"check {roles}")


def test_predictions_are_explained(run):
    run(f"{FIT} --outcome score")
    found = table(run("predict model.slh data.csv --explain --keep W --interval 0.9"))
    parts = ["baseline", "W (part)", "Z", "kind", "cluster effect"]
    assert list(found) == ["id", "W", "prediction", "lower", "upper", *parts]
    np.testing.assert_allclose(found[parts].sum(axis=1), found.prediction)
    np.testing.assert_allclose(found.W, X.W)
    assert "Leave --level out" in run("predict model.slh data.csv --explain --level cluster", 1)
    assert "no classifier" in run("predict model.slh data.csv --explain --label bus", 1)


def test_classes_that_python_would_take_for_one_name_are_written(run):
    wide = "\N{FULLWIDTH LATIN SMALL LETTER C}ar"
    X.assign(mode=Y.replace("bus", wide)).to_csv("data.csv")
    run(f"{FIT} --outcome mode")
    assert list(table(run("predict model.slh data.csv"))) == [
        "id",
        "share_car",
        "share_walk",
        f"share_{wide}",
    ]


def test_a_class_is_explained_and_its_name_stays_text(run):
    run(f"{FIT} --outcome odd")
    found = table(run("predict model.slh data.csv --explain --label car"))
    np.testing.assert_allclose(found.loc[:, "baseline":].sum(axis=1), found.probability_car)
    assert set(found.explained_class) == {"car"}
    assert set(found.prediction) == {"'=1+1", "car", "walk"}
