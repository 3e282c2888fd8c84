"""`randomized=`, and the warnings where the data belie the design."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from benchmarks import cases
from libraries import GLM
from superlearner_h import Pooled
from tests.helpers import difference, simulate, study_of
from tmle import IPTW, TMLE, AdaptiveTMLE, GComputation, Study, Unadjusted, randomization_test
from tmle._command import main
from tmle._design import design_of
from tmle._notes import texts_of

pytestmark = pytest.mark.filterwarnings("ignore:.*scores were truncated")
SITES = {"cluster": "site", "exposure_level": "individual"}


def sites(count, size=30, seed=0):
    """A site's level and a person's X both raise the exposure and the outcome. The effect is zero."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(count), size)
    level = rng.normal(size=count)[site]
    X = rng.normal(level / 2)
    data = pd.DataFrame({"site": site, "X": X, "A": (rng.logistic(size=len(X)) < (level + X) / 2) * 1})
    data = data.assign(Y=rng.normal(2 * level + X, 0.5), person=data.index, t=data.index % 2)
    return data[data.groupby(["site", "t"]).A.transform("nunique").groupby(data.site).transform("min") == 2]


def study(data, **changes):
    roles = {"cluster": "person", "exposure": "A", "outcome": "Y", "covariates": ["X"], "strata": "site"}
    return Study(data, **roles | {"randomized": False} | changes)


def doubts(study):
    return " ".join(texts_of(design_of(study).notes, "warning"))


@pytest.mark.parametrize(
    ("count", "roles"),
    [(12, {}), (130, {}), (12, SITES), (60, SITES | {"period": "t"}), (12, {"period": "t"})],
)
def test_a_linear_outcome_regression_has_the_strata_as_fixed_effects(count, roles):
    data, estimator = (
        sites(count),
        GComputation(outcome_learner=Pooled(GLM("gaussian")), variance="influence"),
    )
    effects = "C(site):C(t)" if "period" in roles else "C(site)"
    found = difference(estimator.fit(study(data, target="individual", outcome_bounds=(-30, 30), **roles)))
    assert found.estimate == pytest.approx(smf.ols(f"Y ~ A + X + {effects}", data).fit().params.A)


def test_a_logistic_score_has_a_few_strata_and_the_periods_as_categories():
    data = sites(6, 80)
    result = IPTW(propensity_learner=Pooled(GLM(), ["X"])).fit(study(data))
    np.testing.assert_allclose(
        result.propensity_scores, smf.logit("A ~ X + C(site)", data).fit(disp=0).predict(), rtol=1e-5
    )
    result = IPTW(propensity_learner=Pooled(GLM())).fit(study(data, strata=None, period="site"))
    np.testing.assert_allclose(
        result.propensity_scores, smf.logit("A ~ X + C(site)", data).fit(disp=0).predict(), rtol=1e-5
    )


@pytest.mark.parametrize("roles", [{}, SITES])
@pytest.mark.parametrize(
    "estimator", [TMLE(outcome_learner="glm", propensity_learner="glm"), IPTW(propensity_learner="glm")]
)
@pytest.mark.slow
def test_confounding_by_many_sites_and_a_covariate_is_removed(estimator, roles):
    observational = study(sites(200), **roles)
    found, within_sites = (difference(each.fit(observational)) for each in (estimator, Unadjusted()))
    assert abs(found.estimate) < 3 * found.std_error < within_sites.estimate / 2


def test_it_is_worded_as_observational(tmp_path):
    data = sites(20).eval("Y = 1 * (Y > 0)")
    result = TMLE(outcome_learner="glm", propensity_learner="glm").fit(study(data, **SITES))
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "no confounding beyond X, site" in page
    assert "at random" not in page
    assert "randomized=False" in page
    ratio = result.table.estimate["ratio"]
    assert result.e_value.estimate == pytest.approx(
        max(ratio, 1 / ratio) * (1 + np.sqrt(1 - min(ratio, 1 / ratio)))
    )


@pytest.mark.parametrize("roles", [{}, SITES, {"assignment_probability": "observed"}])
@pytest.mark.parametrize("count", [12, 80])
def test_an_inferred_trial_whose_covariate_predicts_the_exposure_names_the_argument(count, roles):
    data = sites(count, 2400 // count)
    assert "'X' plainly predicts the exposure" in (text := doubts(study(data, randomized=None, **roles)))
    assert "randomized=False" in text
    assert doubts(study(data, randomized=True, **roles)) == ""


@pytest.mark.slow
def test_sound_trials_hardly_ever_draw_a_warning_about_their_design():
    found = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        surveys = cases.wedge(rng, 48, 8)
        chances = rng.choice([0.3, 0.7], 48)
        surveys = cases.changed(
            surveys, p=chances[surveys.data.id], A=(rng.random(48) < chances)[surveys.data.id]
        )
        studies = [
            surveys.study(assignment_probability="p"),
            cases.individual(rng, 20, randomized=True).study(),
        ]
        found += [*map(doubts, studies), doubts(cases.stratified(rng, ((20, 10), (10, 20))).study())]
    assert sum(map(bool, found)) <= 1


def test_blocks_alone_are_a_trial_if_the_study_says_so(people):
    data, estimator = people.assign(pair=people.id // 2, A=people.id % 2), AdaptiveTMLE()
    stated, known = (
        study_of(data, block="pair", **roles)
        for roles in ({"randomized": True}, {"assignment_probability": 0.5})
    )
    pd.testing.assert_frame_equal(estimator.fit(stated).table, estimator.fit(known).table)
    assert TMLE(outcome_learner="glm").fit(stated).propensity_ensemble is None


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: study(sites(6), assignment_probability=0.5), "does not go with randomized=False"),
        (lambda: study(sites(6), randomized="no"), "True, False or None"),
        (lambda: AdaptiveTMLE().fit(study(sites(6))), "for randomized trials"),
        (lambda: randomization_test(study(sites(6))), "has randomized=False"),
    ],
)
def test_what_needs_a_trial_is_refused(action, message):
    with pytest.raises(ValueError, match=message):
        action()


def test_the_command_has_both_flags(command):
    (data := sites(20)).to_csv("sites.csv", index=False)
    line = "sites.csv --cluster site --exposure A --outcome Y --covariates X --exposure-level individual"
    for flags, roles in (
        ("--strata site --observational", {}),
        ("--randomized", {"strata": None, "randomized": True}),
    ):
        printed = json.loads(command(main, *f"{line} {flags} --library glm --json".split())[1])
        estimator = TMLE(outcome_learner="glm", propensity_learner=None if roles else "glm")
        expected = difference(estimator.fit(study(data, **SITES | roles)))
        assert printed["effects"]["difference"] == pytest.approx(expected.to_dict())


def panel(seed, gap):
    """Half of the clusters adopt the exposure, in period 2 or 3. They always lie `gap` above the rest."""
    rng, data = np.random.default_rng(seed), pd.DataFrame(np.ndindex(60, 5), columns=["id", "t"])
    start = np.array([2, 3, 9, 9])[data.id % 4]
    levels = rng.normal(size=60)[data.id] + gap * (start < 9) + data.t
    return data.assign(A=data.t >= start, Y=rng.normal(levels + 3 * (data.t >= start), 0.3))


@pytest.mark.slow
def test_a_panel_whose_arms_differed_beforehand_is_told_to_name_a_baseline():
    def warns(data, **roles):
        return "already differed" in doubts(study_of(data, covariates=[], period="t", **roles))

    assert warns(panel(0, 1.5))
    assert not warns(panel(0, 1.5), baseline=[0, 1])
    assert not warns(panel(0, 1.5), randomized=True)
    assert np.mean([warns(panel(seed, 0)) for seed in range(100)]) <= 0.1
    estimator = TMLE(outcome_learner=GLM("gaussian"), propensity_learner=GLM())
    found = difference(estimator.fit(study_of(panel(0, 1.5), covariates=[], period="t", baseline=[0, 1])))
    assert abs(found.estimate - 3) < 3 * found.std_error < 0.75


def test_a_plain_observational_study_is_the_same_whether_it_says_so_or_not():
    estimator = TMLE(outcome_learner="glm", propensity_learner="glm")
    found, expected = (estimator.fit(study_of(simulate(50), randomized=each)).table for each in (False, None))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.slow
def test_small_strata_make_no_covariate_seem_to_predict_the_exposure():
    def warns(seed):
        data = pd.DataFrame(np.random.default_rng(seed).normal(size=(120, 4)), columns=[*"UVXY"])
        data = data.assign(person=data.index, site=data.index // 2, A=data.index % 2)
        return "plainly predicts" in doubts(study(data, covariates=[*"UVX"], randomized=None))

    assert sum(map(warns, range(400))) <= 2


def test_a_baseline_is_none_if_some_are_in_transition_or_exposed_in_it():
    data = panel(0, 0)
    steps = np.sign(data.t - data.id % 4)
    with pytest.raises(ValueError, match=r"15 clusters \(0, 4, .* already had the exposure"):
        study_of(data.assign(A=steps), covariates=[], period="t", baseline=0, treated=1, control=-1)
    roles = {"covariates": [], "period": "t", "baseline": 0, "exposure_level": "individual"}
    uptake = data.assign(A=(data.t >= data.id % 5) & (data.index % 7 > 0))
    assert "exposed at the baseline" in doubts(study_of(uptake, **roles))
    assert "at the baseline" not in doubts(study_of(uptake.assign(A=uptake.A & (data.t > 0)), **roles))
