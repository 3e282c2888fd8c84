"""The figures that people quote, beside plain calculations, and sentences that must be true of the fit."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from benchmarks import cases
from libraries import GLM
from superlearner_h import Pooled, SuperLearner
from tests.helpers import difference, simulate, study_of, trial
from tmle import TMLE, AdaptiveTMLE, Proportion, Survival, Unadjusted, randomization_test

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def page(result, folder):
    result.report(folder / "report.html")
    return html.unescape((folder / "report.html").read_text("utf-8"))


def test_the_variance_saved_is_the_fall_in_risk_from_no_adjustment():
    savings = []
    for seed in range(8):
        data = simulate(10, seed).assign(noise=lambda data: data.id % 3)
        result = AdaptiveTMLE().fit(trial(data, covariates=["noise"] if seed % 2 else ["W"]))
        risks = result.candidate_risks
        savings.append(result.variance_saved)
        assert savings[-1] == pytest.approx(
            1 - risks["propensity"].min() / risks["outcome"]["none"], abs=1e-6
        )
    assert min(savings) == 0 < max(savings)


@pytest.mark.parametrize(
    "roles", [{"period": "t"}, {"strata": "half"}, {"block": "half"}, {"period": "t", "strata": "half"}]
)
def test_the_icc_is_hendersons_net_of_the_design(roles):
    data = simulate(24, sizes=(12, 30))
    data = data.assign(
        t=data.index % 3 * ("period" in roles), half=data.id // 12 * ("half" in roles.values())
    )
    data["score"] += 5 * data.t + 9 * data.half
    fixed, full = (
        smf.ols(f"score ~ {terms}", data).fit() for terms in ("A + C(t) * C(half)", "C(id) * C(t)")
    )
    cells = pd.get_dummies(data.id * 3 + data.t).to_numpy(float)
    trace = np.sum((cells - fixed.model.exog @ np.linalg.lstsq(fixed.model.exog, cells)[0]) ** 2)
    between = (fixed.ssr - fixed.df_resid * full.scale) / trace
    assert Unadjusted().fit(trial(data, **roles)).diagnostics.icc == pytest.approx(
        between / (between + full.scale)
    )


@pytest.mark.parametrize("model", ["I", "II"])
def test_balance_is_in_standard_deviations_of_people(people, model):
    arms = people.groupby("A").W
    expected = arms.mean().diff()[1] / np.sqrt(arms.var(ddof=0).mean())
    found = TMLE(model, outcome_learner="glm").fit(trial(people, target="individual")).diagnostics
    assert found.balance.before["W"] == pytest.approx(expected)
    assert Unadjusted().fit(study_of(people)).diagnostics.balance_by_chance is None


@pytest.mark.parametrize(("roles", "size"), [({}, 60), ({"block": "group"}, 2), ({"strata": "group"}, 20)])
@pytest.mark.slow
def test_chance_passes_its_bar_one_time_in_twenty(roles, size):
    data, rng, beyond = simulate(60), np.random.default_rng(0), []
    data = data.assign(group=data.id // size).eval("Z = Z + group")
    for _ in range(150):
        arms = rng.permuted(np.arange(60).reshape(-1, size) % 2, axis=1).ravel()
        found = Unadjusted().fit(trial(data.assign(A=arms[data.id]), **roles)).diagnostics
        beyond += list((found.balance.before / found.balance_by_chance)[["W", "Z"]])
    assert 1.96 * np.std(beyond) == pytest.approx(1, abs=0.12)


def test_the_variance_is_named_for_what_was_done():
    small, large = (TMLE(outcome_learner="glm").fit(trial(simulate(count))) for count in (30, 301))
    assert (small.variance, large.variance) == (
        "auto (leverage-corrected jackknife)",
        "auto (leverage-corrected linearization)",
    )


def test_sentences_are_true_of_the_fit(people, tmp_path):
    assert "is the observed share" in str(TMLE(outcome_learner="glm").fit(study_of(people, randomized=True)))
    assert Unadjusted().fit(trial(people, target="individual")).estimand.endswith("each row counts equally.")
    arms = Unadjusted().fit(cases.several(np.random.default_rng(0)).study())
    assert "not adjusted for the 2 comparisons" in page(arms, tmp_path)
    close = Unadjusted().fit(trial(people.eval("p = 0.495 + id / 1e6"), assignment_probability="p"))
    assert "from 0.495 to 0.49503" in " ".join(page(close, tmp_path).split())
    surveys = Unadjusted().fit(trial(people.assign(t=people.index % 2), period="t"))
    assert "carry-over" not in " ".join(surveys.notes)


def test_p_values_that_disagree_are_explained():
    verdicts = set()
    for seed in range(30):
        study = trial(simulate(8, seed), covariates=[])
        test, p_value = randomization_test(study), difference(Unadjusted().fit(study)).p_value
        explained = any(f"Unadjusted gives p = {p_value:.4f}" in note for note in test.notes)
        verdicts.add(differ := (test.p_value < 0.05) != (p_value < 0.05))
        assert explained or not differ
        assert not explained or min(p_value, test.p_value) < 0.2
    assert verdicts == {True, False}


@pytest.mark.slow
def test_the_call_to_repeat_runs_and_gives_the_same_result(tmp_path):
    rng, columns = np.random.default_rng(0), [f"x{number}" for number in range(35)]
    data = pd.DataFrame(rng.normal(size=(900, 35)), columns=columns).assign(id=np.arange(900) // 90, n=4)
    data = data.assign(A=data.id % 2, Y=rng.integers(5, size=900), t=pd.to_datetime(data.index % 3, unit="D"))
    library = {
        "wide": Pooled(GLM(), pd.Index(columns)),
        "ridge": make_pipeline(FunctionTransformer(np.tanh), RidgeCV(np.logspace(0, 2, 3))),
    }
    roles = {"covariates": columns, "period": "t", "baseline": data.t[0], "outcome": Proportion("Y", "n")}
    result = TMLE(outcome_learner=SuperLearner(library, cv=3), variance="influence").fit(trial(data, **roles))
    *lines, last = "\n".join(
        re.findall("<pre[^>]*>(.*?)</pre>", page(result, tmp_path), re.DOTALL)
    ).splitlines()
    exec("\n".join([*lines, f"again = {last}"]), names := {"data": data})
    pd.testing.assert_frame_equal(names["again"].table, result.table)


def test_an_arm_whose_name_starts_with_an_underscore_is_in_the_legends(people):
    data = people.assign(A=np.array(["_low", "high", "usual"])[people.id % 3], t=people.index % 2)
    result = Unadjusted().fit(study_of(data, control="usual", period="t", outcome=Survival("score", "Y", 10)))
    for ax in (result.plot_curves(), result.plot_design()):
        assert [each.get_text() for each in ax.get_legend().get_texts()] == ["_low", "high", "usual"]
