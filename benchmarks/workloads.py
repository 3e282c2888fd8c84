"""Our side of `benchmarks.speed`. It prints the seconds that one piece of work took, and its figure.

Usage: python -m benchmarks.workloads WORK DATA [SETTING...]. Reading the data is not timed; checking
and encoding them is.
"""

import json
import statistics
import sys
import time

import pandas as pd

from benchmarks.households import COVARIATES
from benchmarks.simulation1 import PUBLISHED
from libraries import GLM, Lasso, SplineGLM
from superlearner_h import ClusterLevel, Pooled, SuperLearner
from tmle import TMLE, AdaptiveTMLE, Study, Survival

LEARNERS = {"glm": GLM(), "gam": SplineGLM(), "lasso": Lasso(), "glm_interactions": GLM(interactions=True)}


def _study(rows, covariates, **design):
    return Study(rows, cluster="id", exposure="A", outcome="Y", covariates=covariates, **design)


def household(rows, library="paper", jobs=1, variance="auto"):
    learner = SuperLearner(library, cv=5)
    estimator = TMLE(outcome_learner=learner, propensity_learner=learner, variance=variance, n_jobs=int(jobs))
    return estimator.fit(_study(rows, COVARIATES)).table.estimate["difference"]


def learner(rows, name):
    ensemble = SuperLearner(Pooled(LEARNERS[name]), cluster="id", cv=rows.id % 5)
    return ensemble.fit(rows.drop(columns="Y"), rows.Y).cv_risk_.iloc[0]


def simulation1(rows):
    study = _study(rows, ["W", "Z"])
    return [estimator.fit(study) for estimator in PUBLISHED.values()][-1].table.estimate["difference"]


def default(rows, jobs=1, variance="auto"):
    return (
        TMLE(variance=variance, n_jobs=int(jobs)).fit(_study(rows, ["W", "Z"])).table.estimate["difference"]
    )


def trial(rows):
    study = _study(rows, ["W", "Z"], assignment_probability=0.5)
    return TMLE(outcome_learner="glm").fit(study).table.estimate["difference"]


def ghana(rows):
    roles = {"cluster": "cluster", "exposure": "bednet", "covariates": ["agegp", "sex"]}
    study = Study(rows, **roles, outcome=Survival("follyr", "outcome", 1.5), assignment_probability=0.5)
    return TMLE().fit(study).table.estimate["difference"]


def adaptive(rows):
    candidates = [
        *(Pooled(GLM(), columns) for columns in ([], ["contacts"], ["age"])),
        *(ClusterLevel(GLM(), [column]) for column in ("prevalence", "urban")),
    ]
    study = _study(rows, ["contacts", "age", "prevalence", "urban"], assignment_probability=0.5)
    estimator = AdaptiveTMLE(candidates=candidates, fluctuation="difference", variance="cross_validated")
    return estimator.fit(study).table.estimate["difference"]


TIMES = {simulation1: 51, trial: 21, adaptive: 5, default: 3, household: 1, learner: 1, ghana: 1}


def main(name, data, *settings):
    work, rows, seconds = {each.__name__: each for each in TIMES}[name], pd.read_pickle(data), []
    for _ in range(TIMES[work]):
        start = time.perf_counter()
        figure = work(rows, *settings)
        seconds.append(time.perf_counter() - start)
    print(json.dumps([statistics.median(seconds), float(figure)]))


if __name__ == "__main__":
    main(*sys.argv[1:])
