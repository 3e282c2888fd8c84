import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

from libraries import GLM
from superlearner_h import ClusterLevel, Pooled, SuperLearner, evaluate
from tests.helpers import simulate

AWKWARD = r"$\notmath$ <b>"


@pytest.fixture(scope="module")
def fitted():
    data = simulate(20).rename(columns={"W": AWKWARD})
    library = {
        f"a very long name for the candidate number {i}, which differs in its middle alone": Pooled(
            GLM(), ["Z"]
        )
        for i in range(29)
    }
    ensemble = SuperLearner(library | {AWKWARD: ClusterLevel(GLM())}, cluster="id", cv=2)
    X = data[["id", AWKWARD, "Z"]]
    yield ensemble.fit(X, data.score), evaluate(ensemble, X, data.score, cv=2)
    plt.close("all")


@pytest.mark.slow
def test_labels_stay_text_and_neither_overlap_nor_leave_the_figure(fitted):
    ensemble, evaluation = fitted
    for ax in (ensemble.plot_weights(), evaluation.plot_risks(), evaluation.plot_importance()):
        ax.figure.canvas.draw()
        labels = ax.get_yticklabels()
        boxes = [label.get_window_extent() for label in labels]
        assert AWKWARD in [label.get_text() for label in labels]
        assert len({label.get_text() for label in labels}) == len(labels)
        assert all(box.x0 >= 0 and box.count_overlaps(boxes) == 1 for box in boxes)


def test_plots_show_the_numbers_on_the_given_axes(fitted):
    ensemble, evaluation = fitted
    left, right = Figure().subplots(1, 2)
    assert ensemble.plot_weights(left) is left
    assert sorted(bar.get_width() for bar in left.patches) == sorted(ensemble.weights_)
    points = evaluation.plot_predictions(right).collections[0].get_offsets()
    np.testing.assert_array_equal(points, evaluation.cluster_predictions[["prediction", "observed"]])
