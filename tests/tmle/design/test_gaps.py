"""Covariates whose gaps follow the loss to follow-up, or the layout of a file."""

import numpy as np
import pandas as pd
import pytest

from superlearner_h import SuperLearner
from tests.helpers import simulate, study_of, tmle_ia
from tmle import TMLE, Survival, Unadjusted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def trial(clusters=40):
    rng, ids = np.random.default_rng(0), np.arange(30 * clusters) // 30
    W, lost = rng.normal(size=len(ids)), rng.random(len(ids)) < 0.15
    data = pd.DataFrame({"id": ids, "A": ids % 2, "W": W, "lost": lost, "full": rng.normal(W / 2)})
    blank = rng.random(len(ids)) < np.where(lost, 0.6, 0.003)
    return data.assign(Y=data.full.mask(lost), blank=blank, kind=np.where(W < 0.5, "usual", "rare"))


def fit(data, **roles):
    return TMLE(outcome_learner="glm").fit(
        study_of(data, **{"covariates": ["W"], "randomized": True} | roles)
    )


@pytest.mark.parametrize(
    "roles",
    [
        {},
        {"covariates": ["kind"]},
        {"covariates": [], "post_baseline": ["W"]},
        {"exposure": "own", "exposure_level": "individual"},
        {"outcome": Survival("T", "E", 1)},
    ],
)
@pytest.mark.slow
def test_a_covariate_that_is_blank_for_the_lost_is_filled_in(roles):
    data = trial()
    data = data.assign(W=data.W.mask(data.blank), kind=data.kind.mask(data.blank), own=data.index % 2)
    data = data.assign(T=np.where(data.lost, 0.01, np.exp(data.full)), E=~data.lost)
    means = data.groupby("id").W.transform("mean").fillna(data.W.mean())
    result, filled = fit(data, **roles), fit(data.fillna({"W": means, "kind": "usual"}), **roles)
    np.testing.assert_allclose(result.table, filled.table)
    assert "mostly where the outcome is unknown" in " ".join(result.notes)


@pytest.mark.parametrize(("followed", "gaps"), [(0.4, (0.1, -0.1)), (0.15, (1, -1)), (0.15, (1, 1))])
@pytest.mark.parametrize("outcome", ["Y", Survival("T", "E", 1)])
@pytest.mark.slow
def test_its_indicator_stays_where_many_blank_rows_are_followed_or_they_plainly_differ(
    followed, gaps, outcome
):
    data, rng = trial(200), np.random.default_rng(1)
    blank = rng.random(len(data)) < 0.3
    lost = rng.random(len(data)) > np.where(blank, followed, 0.9)
    full = data.full + blank * np.array(gaps)[data.A]
    time = rng.exponential(np.exp(data.full - full))
    data = data.assign(W=data.W.mask(blank), Y=full.mask(lost), T=np.where(lost, 0.001, time), E=~lost)
    assert "with an indicator: W" in " ".join(fit(data, outcome=outcome).notes)


def test_a_warning_on_overlap_names_the_column():
    data = trial()
    data = data.assign(Y=data.full.mask(data.W > 1), X=data.index % 5, Z=data.id)
    assert "differ most from the others in 'W'" in " ".join(fit(data, covariates=["X", "W"]).warnings)
    confounded = data.assign(A=(data.Z + 3 * (data.id % 2) > 21) * 1)
    result = tmle_ia().fit(study_of(confounded, outcome="full", covariates=["W", "Z"]))
    assert "above all 'Z'" in " ".join(result.warnings)


@pytest.mark.parametrize("sizes", [(2, 3), (4, 16)])
@pytest.mark.parametrize("roles", [{}, {"exposure_level": "individual"}])
def test_a_covariate_given_once_per_cluster_draws_a_warning(sizes, roles):
    data = simulate(sizes=sizes)
    once = data.assign(Z=data.Z.mask(data.id.duplicated()))
    assert "'Z' is given on one row of each" in " ".join(Unadjusted().fit(study_of(once, **roles)).warnings)
    with pytest.warns(UserWarning, match="'Z' is given on one row of each"):
        SuperLearner("glm", cluster="id", cv=2).fit(once[["id", "Z"]], once.score)
    assert once.groupby("id")["Z"].transform("first").equals(data.Z)


@pytest.mark.parametrize(("sizes", "share"), [((2, 3), 0.5), ((2, 3), 0.95), ((1, 4), 0.7), ((4, 16), 0.9)])
def test_values_that_are_missing_at_random_draw_none(sizes, share):
    def warns(seed):
        data = simulate(60, seed, sizes)
        data["W"] = data.W.mask(np.random.default_rng(seed).random(len(data)) < share)
        return "given on one row" in " ".join(Unadjusted().fit(study_of(data)).warnings)

    assert sum(map(warns, range(30))) <= 1


def test_a_row_per_event_is_named_with_its_remedy(people):
    people = people.assign(record_id=people.index)
    export = pd.concat([people.assign(Y=np.nan, event=0), people.assign(A=np.nan, W=np.nan, event=6)])
    with pytest.raises(ValueError, match="REDCap's export with a row per event"):
        study_of(export)
    export["A"] = export.groupby("record_id")["A"].transform("first")
    assert "'W' is missing wherever there is an outcome" in " ".join(fit(export).warnings)
    export["W"] = export.groupby("record_id")["W"].transform("first")
    np.testing.assert_allclose(fit(export.query("event == 6")).table, fit(people).table)


def test_filling_in_owes_nothing_to_the_order_of_the_rows():
    data = trial(60).assign(W=lambda data: data.W.mask(data.blank))
    np.testing.assert_allclose(fit(data.sample(frac=1, random_state=0)).table, fit(data).table, rtol=1e-7)
