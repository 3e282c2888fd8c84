"""Agreement with R: SuperLearner, the paper's code, and its successor. Each case names its peer."""

import json

import numpy as np
import pandas as pd
import pytest

import tmle
from benchmarks.studies import FOLDER
from libraries import GLM, Mean
from superlearner_h import ClusterLevel, Pooled, SuperLearner
from tests.helpers import ROOT, needs_studies

pytestmark = pytest.mark.filterwarnings("ignore:.*propensity scores were truncated")


def cases(*groups):
    found = []
    for path, marks in ((ROOT / "tests/reference/synthetic.json", ()), (FOLDER / "real.json", needs_studies)):
        if not path.exists():
            found.append(pytest.param(None, None, id="real studies", marks=marks))
            continue
        for case in json.loads(path.read_text()):
            if case["group"] in groups:
                found.append(pytest.param(case, path.parent, id=case["name"]))
    return found


def read(case, folder):
    data = pd.read_csv(folder / case["file"])
    return data.query(case["query"]) if case["query"] else data


def candidate(spec):
    learner = Mean() if spec["kind"] == "mean" else GLM(interactions=spec["kind"] == "pairs")
    return {"pooled": Pooled, "cluster": ClusterLevel}[spec["level"]](learner, spec["columns"])


@pytest.mark.parametrize(("case", "folder"), cases("ensemble"))
def test_risks_and_weights(case, folder):
    data, roles, settings = read(case, folder), case["study"], case["estimator"]
    library = {name: candidate(spec) for name, spec in settings["library"].items()}
    folds = pd.factorize(data[roles["cluster"]])[0] % 5
    fit = SuperLearner(library, cluster=roles["cluster"], loss_level=settings["loss_level"], cv=folds)
    fit.fit(data[[roles["cluster"], *roles["covariates"]]], data[roles["outcome"]])
    risks, weights = (pd.Series(case["expected"][key]) for key in ("cv_risk", "weights"))
    np.testing.assert_allclose(fit.cv_risk_[risks.index], risks, rtol=1e-5)
    for risk in risks:
        twins = risks.index[np.isclose(risks, risk, rtol=1e-7, atol=0)]  # these may share their weight
        assert fit.weights_[twins].sum() == pytest.approx(weights[twins].sum(), abs=2e-3)


@pytest.mark.parametrize(("case", "folder"), cases("tmle", "trial"))
@pytest.mark.slow
def test_effects(case, folder):
    settings, expected = dict(case["estimator"]), dict(case["expected"])
    for key in {"outcome_learner", "propensity_learner"} & settings.keys():
        settings[key] = candidate(settings[key])
    if "candidates" in settings:
        settings["candidates"] = {
            "+".join(c["columns"]) or "none": candidate(c) for c in settings["candidates"]
        }
    data, roles = read(case, folder), dict(case["study"])
    outcome = data[roles["outcome"]]
    if not outcome.between(0, 1).all():  # the paper scales by the observed range
        roles["outcome_bounds"] = (outcome.min(), outcome.max())
    result = getattr(tmle, settings.pop("kind"))(**settings).fit(tmle.Study(data, **roles))
    if "selected" in expected:
        assert result.selected == expected.pop("selected")
    for row, values in expected.items():
        for column, value in values.items():
            tolerance = 1e-4 if column == "p_value" else 1e-5
            np.testing.assert_allclose(result.table.loc[row, column], value, rtol=tolerance, atol=1e-6)
