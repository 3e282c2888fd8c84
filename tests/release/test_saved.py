"""What a release saved still opens. Never write the files in `saved` again: they stand for users' files."""

import io
import json
import shutil
import zipfile
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone, is_classifier

from superlearner_h import __version__, load, save
from tests.helpers import python
from tests.release.interface import key_paths
from tmle import run_plan

SAVED = Path(__file__).with_name("saved")
DATA = pd.read_csv(SAVED / "data.csv").assign(high=lambda data: data.Z > 0)
ANSWERS = json.loads((SAVED / "d2d3b27/answers.json").read_text("utf-8"))
KNOWN = json.loads((SAVED / "814a83e/answers.json").read_text("utf-8"))
FORMAT4 = json.loads((SAVED / "format4/answers.json").read_text("utf-8"))
FORMAT5 = json.loads((SAVED / "format5/answers.json").read_text("utf-8"))
D9F0001 = json.loads((SAVED / "d9f0001/answers.json").read_text("utf-8"))
DATED = DATA.assign(day=pd.Timestamp("2021-01-17") + pd.to_timedelta(DATA.groupby("id").cumcount(), "D"))
QUESTIONS = {
    "rows": lambda model: model.predict_proba(DATED) if is_classifier(model) else model.predict(DATED),
    "clusters": lambda model: model.predict_clusters(DATED),
    "intervals": lambda model: model.predict_intervals(DATED),
    "row intervals": lambda model: model.predict_intervals(DATED, level="individual"),
    "parts": lambda model: model.explain(DATED.head(3)),
    "weights": lambda model: model.weights_,
    "effects": lambda model: model.cluster_effects_,
}
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*saved with scikit-learn", "ignore:.*keeps training rows", "ignore:.*known clusters, with"
)


@pytest.mark.parametrize("model", sorted(SAVED.glob("*.slh")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_model_of_each_format_loads_in_a_new_process(model):
    """Each learner has weight in it."""
    code = """
import sys, pandas, superlearner_h
data, model = pandas.read_csv(sys.argv[1]), superlearner_h.load(sys.argv[2])
print(data.assign(row=model.predict(data)).join(model.predict_intervals(data), on="id").to_csv())
"""
    found = pd.read_csv(io.StringIO(python(code, SAVED / "data.csv", model)))
    expected = pd.read_csv(model.with_suffix(".csv"))
    np.testing.assert_allclose(found[expected.columns], expected, rtol=1e-6)


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.slow
def test_a_released_model_answers_as_it_did_and_can_be_saved_again(name, tmp_path):
    """The models named `wrapped` hold our classes inside other packages' objects, and so need trust."""
    trusted, expected = name.startswith("wrapped"), ANSWERS[name]
    released = load(SAVED / f"d2d3b27/{name}.slh", trusted=trusted)
    save(released, tmp_path / "again.slh")
    for model in (released, load(tmp_path / "again.slh", trusted=trusted)):
        np.testing.assert_allclose(model.predict(DATA), expected["rows"], rtol=1e-10)
        np.testing.assert_allclose(model.predict_intervals(DATA), expected["intervals"], rtol=1e-10)
        assert model.weights_.to_dict() == expected["weights"]


@pytest.mark.parametrize("name", ["wrapped-committee", "wrapped-search"])
def test_our_learners_inside_others_have_the_parameters_added_since(name):
    released = load(SAVED / f"d2d3b27/{name}.slh", trusted=True)
    assert repr(clone(released)) == repr(released)


@pytest.mark.parametrize("name", KNOWN)
def test_a_released_model_still_knows_its_clusters(name, tmp_path):
    released, expected = load(SAVED / f"814a83e/{name}.slh"), KNOWN[name]
    save(released, tmp_path / "again.slh")
    for model in (released, load(tmp_path / "again.slh")):
        np.testing.assert_allclose(model.predict(DATA), expected["rows"], rtol=1e-10)
        np.testing.assert_allclose(model.predict_intervals(DATA), expected["intervals"], rtol=1e-10)
        np.testing.assert_allclose(model.cluster_effects_, expected["effects"], rtol=1e-10)
        assert model.weights_.to_dict() == expected["weights"]


@pytest.mark.parametrize("name", FORMAT4)
def test_forecasts_quantiles_and_their_rows_intervals_stay_as_saved(name):
    model = load(SAVED / f"format4/{name}.slh")
    for key, level in (("rows", "individual"), ("clusters", None)):
        np.testing.assert_allclose(model.predict_intervals(DATED, level=level), FORMAT4[name][key], rtol=1e-6)


@pytest.mark.parametrize("name", FORMAT5)
def test_classes_many_levels_dates_and_their_explanations_stay_as_saved(name):
    model, expected = load(SAVED / f"format5/{name}.slh"), FORMAT5[name]
    rows = pd.read_csv(SAVED / "format5/rows.csv")
    found = model.predict_proba(rows) if name == "classes" else model.predict(rows)
    np.testing.assert_allclose(found, expected["rows"], rtol=1e-6)
    np.testing.assert_allclose(model.explain(rows), expected["parts"], atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*no groups were given")
def test_rows_without_groups_are_predicted_as_saved():
    found = load(SAVED / "format7/lone.slh").predict_intervals(DATA.head(20))
    np.testing.assert_allclose(found, pd.read_csv(SAVED / "format7/lone.csv"), rtol=1e-6)


def test_a_released_model_does_not_predict_its_clusters_mean_for_rows_without_groups():
    """Its outcome is the day plus noise. The clusters' weights are all on the mean."""
    model = load(SAVED / "d9f0001/panel-by-groups.slh")
    days = pd.DataFrame({"day": np.arange(10.0)})
    np.testing.assert_allclose(model.predict(days, groups=np.zeros(10)), days.day, atol=0.3)
    with pytest.raises(ValueError, match="Pass groups="):
        model.predict(days)


@pytest.mark.filterwarnings("ignore:.*had none in training")
@pytest.mark.parametrize("name", D9F0001)
@pytest.mark.slow
def test_a_model_of_each_kind_opens_whole_and_can_be_saved_again(name, tmp_path):
    released = load(SAVED / f"d9f0001/{name}.slh")
    save(released, tmp_path / "again.slh")
    for model in (released, load(tmp_path / "again.slh")):
        for question, expected in D9F0001[name].items():
            found = QUESTIONS[question](model)
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6, err_msg=question)


def test_another_releases_model_opens_in_silence_and_is_saved_under_this_version(recwarn, tmp_path):
    released = load(SAVED / "d9f0001/binary.slh")
    assert not [warning for warning in recwarn if warning.category is UserWarning]
    save(released, tmp_path / "again.slh")
    with zipfile.ZipFile(tmp_path / "again.slh") as archive:
        assert json.loads(archive.read("manifest.json"))["versions"]["superlearner-h"] == __version__


@pytest.mark.filterwarnings("ignore:.*deprecated")  # an old matplotlib warns so as it is imported
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
def test_a_locked_plan_runs_over_its_old_results_and_records_this_version(tmp_path):
    record = Path(shutil.copy(SAVED / "d9f0001/results.json", tmp_path))
    then = json.loads(record.read_text("utf-8"))
    run_plan(SAVED / "d9f0001/plan.toml", tmp_path)
    now = json.loads(record.read_text("utf-8"))
    assert set(key_paths(then, "")) <= set(key_paths(now, ""))
    assert now["versions"]["superlearner-h"] == __version__ != then["versions"]["superlearner-h"]
    assert __version__ in (tmp_path / "report.html").read_text("utf-8")


def test_every_built_in_learner_has_a_released_model():
    files = [SAVED / "format4.slh", SAVED / "format5/classes.slh", SAVED / "format6.slh"]
    later = {type(learner).__name__ for each in files for learner in load(each).learners_.values()}
    ours = {entry.name for entry in entry_points(group="superlearner_h.learners")} - (later - {"XGBoost"})
    ours.remove("EarlyStopping")  # it holds another package's model, which follows that package's version
    assert {f"{name}-{outcome}" for name in ours for outcome in ("binary", "continuous")} <= ANSWERS.keys()
