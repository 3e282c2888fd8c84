"""Rows that come without groups are predicted as by a model without context."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from libraries import GLM, Mean
from superlearner_h import ClusterLevel, Pooled, SuperLearner, SuperLearnerClassifier, load, save

pytestmark = pytest.mark.filterwarnings("ignore:.*no groups were given")


def draw(clusters, seed):
    """The outcome follows the cluster's mean far more than the row's own value."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(clusters), 20)
    x = pd.Series(rng.normal(0, 0.6, clusters)[ids] + rng.normal(size=len(ids)), name="x")
    return x.to_frame(), rng.normal(0.3 * x + 2 * x.groupby(ids).transform("mean"), 0.5), ids


X, Y, IDS = draw(150, 0)
NEW, NEW_Y, NEW_IDS = draw(500, 1)
LINE = np.polyval(np.polyfit(X.x, Y, 1), NEW.x)


def test_a_pipeline_without_groups_predicts_the_plain_line():
    pipeline = make_pipeline(StandardScaler(), SuperLearner("glm", cv=3)).fit(X, Y, superlearner__groups=IDS)
    with pytest.warns(UserWarning, match="each row is predicted as a lone one"):
        np.testing.assert_allclose(pipeline.predict(NEW), LINE, atol=1e-6)
    assert np.mean((pipeline.predict(NEW, groups=NEW_IDS) - NEW_Y) ** 2) < 0.3


@pytest.mark.parametrize("known", [False, True])
def test_intervals_cover_and_explanations_add_up_also_after_saving(known, tmp_path):
    fitted = SuperLearner(cv=3, known_clusters=known).fit(X, Y, groups=IDS)
    save(fitted, tmp_path / "model.slh")
    for model in (fitted, load(tmp_path / "model.slh")):
        for level in ("individual", None):
            found = model.predict_intervals(NEW, level=level)
            assert np.mean((found.prediction - NEW_Y) ** 2) < 1.03 * np.mean((LINE - NEW_Y) ** 2)
            assert np.mean((found.lower <= NEW_Y) & (found.upper >= NEW_Y)) == pytest.approx(0.9, abs=0.04)
        np.testing.assert_allclose(model.explain(NEW[:5]).sum(axis=1), fitted.predict(NEW[:5]))
        np.testing.assert_allclose(model.explain(NEW[:5])["cluster effect"], 0)


@pytest.mark.parametrize("cuts", [[0], [-1, 1]], ids=str)
def test_classes_get_their_shares_among_such_rows(cuts):
    model = SuperLearnerClassifier("glm", cv=3).fit(X, np.digitize(Y, cuts), groups=IDS)
    is_high = NEW.x > 1
    shares = np.bincount(np.digitize(NEW_Y[is_high], cuts)) / is_high.sum()
    np.testing.assert_allclose(model.predict_proba(NEW[is_high]).mean(axis=0), shares, atol=0.06)


@pytest.mark.parametrize("other", [ClusterLevel(GLM()), Mean()])
def test_a_library_in_which_every_regression_needs_the_cluster_is_refused(other):
    model = SuperLearner([other, Pooled(GLM(), context=True)], cv=3).fit(X, Y, groups=IDS)
    with pytest.raises(ValueError, match=r"Pass groups=.*a pooled regression that has no context"):
        model.predict(NEW)


class GroupedLine(GLM):
    def predict(self, X, groups=None):
        return super().predict(X)


@pytest.mark.parametrize("line", [GLM(), GroupedLine()], ids=["plain", "with groups"])
def test_a_balanced_panel_keeps_its_slope_though_the_means_need_none(line):
    days = pd.DataFrame({"day": np.arange(len(IDS)) % 20})
    y = days.day + Y
    model = SuperLearner([Mean(), line], cv=3).fit(days, y, groups=IDS)
    np.testing.assert_allclose(
        model.predict(days), np.polyval(np.polyfit(days.day, y, 1), days.day), atol=0.05
    )


def test_many_clusters_of_one_row_change_nothing():
    ids = np.where(IDS < 20, 1000 + np.arange(len(IDS)), IDS)
    y = np.random.default_rng(2).normal(0.3 * X.x + 2 * X.x.groupby(ids).transform("mean"), 0.5)
    model = SuperLearner("glm", cv=3).fit(X, y, np.ones(len(y)), ids)
    np.testing.assert_allclose(model.predict(NEW), np.polyval(np.polyfit(X.x, y, 1), NEW.x), atol=1e-6)


def test_a_call_without_groups_leaves_the_intervals_with_them_as_they_were():
    first, second = (SuperLearner("glm", cv=3).fit(X, Y, groups=IDS) for _ in range(2))
    first.predict_intervals(NEW, level="individual")
    pd.testing.assert_frame_equal(
        *(model.predict_intervals(NEW, NEW_IDS, level="individual") for model in (first, second))
    )


class NeedsTwo(GLM):
    def predict(self, X, groups=None):
        if len(np.unique(groups)) == len(groups):
            raise ValueError("no spread")
        return super().predict(X)


def test_a_learner_that_fails_on_groups_of_one_is_left_to_rows_with_groups():
    model = SuperLearner([NeedsTwo(), GLM()], cv=3).fit(X, Y, groups=IDS)
    np.testing.assert_allclose(model.predict(NEW), LINE, atol=1e-6)


def test_a_lone_row_s_mean_has_its_own_interval_also_if_no_covariate_varies():
    levels = X.groupby(IDS).transform("mean")
    model = SuperLearner("glm", cv=3).fit(levels, Y, groups=IDS)
    pd.testing.assert_frame_equal(
        model.predict_intervals(NEW), model.predict_intervals(NEW, level="individual")
    )
