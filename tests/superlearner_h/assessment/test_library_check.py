import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from libraries import GLM, Lasso
from superlearner_h import ClusterLevel, Pooled, check_library
from tests.helpers import Spy, simulate

NAMED = make_pipeline(ColumnTransformer([("W", "passthrough", ["W"])]), LinearRegression())


class Fickle(Spy):
    def fit(self, X, y):
        self.mean_ = np.random.default_rng().random()
        return self


def test_the_table_says_how_each_candidate_is_treated(X, people):
    library = {
        "glm": ClusterLevel(GLM()),
        "lasso": Lasso(),
        "logistic": LogisticRegression(),
        "neighbors": KNeighborsRegressor(),
        "fickle": Fickle(),
        "lambda": make_pipeline(FunctionTransformer(lambda x: x), GLM()),
    }
    table = check_library(library, X, people.Y, cluster="id")

    def having(column):
        return set(table.index[table[column].astype(bool)])

    assert having("fits") == having("seconds") == set(library)
    assert having("probabilities") == {"logistic"}
    assert having("weights") == set(library) - {"neighbors", "fickle"}
    assert having("clusters") == {"lasso"}
    assert having("repeatable") == set(library) - {"fickle"}
    assert having("saves") == set(library) - {"lambda"}
    assert having("problem") == {"fickle", "lambda"}
    assert "random_state" in str(table)


def test_a_failure_has_its_cause_and_a_remedy_that_works(X, people):
    library = {"named": NAMED, "text": Pooled(LinearRegression(), encode=False), "labels": RidgeClassifier()}
    table = check_library(library | {"mended": Pooled(NAMED, encode=False)}, X, people.Y, cluster="id")
    assert table.fits.tolist() == [False, False, False, True]
    assert "encode=False" in table.problem["named"]
    assert "could not convert" in table.problem["text"]
    assert "leave out encode=False" in table.problem["text"]
    assert "CalibratedClassifierCV" in table.problem["labels"]


def test_large_data_are_tried_on_a_part_that_keeps_a_rare_event(spied):
    people = simulate(3000)
    check_library([Spy()], people[["id", "W"]], people.index.isin([5, 9000, 20000]) * 1, cluster="id")
    assert all(len(y) < 3000 and y.any() for _, y, _ in spied)
