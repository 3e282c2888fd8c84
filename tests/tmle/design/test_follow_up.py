"""Times and events as they are really recorded. Where a message gives advice, the test follows it."""

import json

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

from tests.helpers import study_of
from tmle import Proportion, Rate, Survival, Unadjusted
from tmle._command import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def cohort(end=28):
    rng, ids = np.random.default_rng(0), np.arange(960) // 40
    event, lost = (
        np.ceil(rng.exponential(np.where(ids % 2, 30, 15))),
        rng.integers(0, 200, len(ids)).clip(0, end),
    )
    return pd.DataFrame({"id": ids, "A": ids % 2, "T": np.minimum(event, lost), "E": (event <= lost) * 1})


DATA, RISK = cohort(), Survival("T", "E", 21)


def fit(data, outcome=RISK, **roles):
    roles = {"covariates": [], "target": "individual", "randomized": True} | roles
    return Unadjusted().fit(study_of(data, outcome=outcome, **roles))


def said(result):
    return " ".join(result.warnings)


def kaplan_meier(data, horizon=21):
    curves = (SurvfuncRight(arm["T"], arm.E) for _, arm in data.groupby("A"))
    return [1 - each.surv_prob[each.surv_times <= horizon][-1] for each in curves]


@pytest.mark.parametrize(
    "times",
    [np.float32(DATA["T"] / 70), DATA["T"] * 0.1 / 7, np.float32(DATA["T"] / 70).astype(float).round(8)],
    ids=["single precision", "computed", "exported"],
)
def test_events_at_the_horizon_count(times):
    np.testing.assert_allclose(
        fit(DATA.assign(T=times), Survival("T", "E", 0.3)).means[[0, 1]], kaplan_meier(DATA)
    )


def test_an_event_on_day_zero_counts_among_all_who_entered():
    data = DATA.assign(T=DATA["T"].mask(DATA["T"] <= 2, 0))
    np.testing.assert_allclose(fit(data).means[[0, 1]], kaplan_meier(data))
    area = np.sum([1 - np.array(kaplan_meier(data, day)) for day in range(21)], axis=0)
    np.testing.assert_allclose(fit(data, Survival("T", "E", 21, "mean")).means[[0, 1]], area)


@pytest.mark.parametrize("covariates", [[], ["X"]])
def test_an_arm_whose_curve_reaches_zero_has_a_risk_of_one_and_no_odds(covariates):
    late = (DATA.A == 0) & (DATA["T"] >= 15)
    data = DATA.assign(T=DATA["T"].mask(late, 15), E=DATA.E.mask(late, 1), X=DATA.index % 7)
    result = fit(data, covariates=covariates)
    np.testing.assert_allclose(result.means[[0, 1]], kaplan_meier(data), atol=0.005 if covariates else 1e-9)
    assert np.isnan(result.table.estimate["odds_ratio"])
    with pytest.raises(ValueError, match="past the follow-up"):
        fit(data.assign(E=data.E.mask(late & (data.id == 0), 0)))


@pytest.mark.parametrize("role", ["period", "strata"])
@pytest.mark.slow
def test_a_group_that_nobody_followed_to_the_horizon_draws_a_warning(role):
    data = DATA.assign(group=DATA.id // 8)
    short = (data.group == 2) & (data["T"] > 10)
    cut = data.assign(T=data["T"].mask(short, 10), E=data.E.mask(short, 0))
    assert "Where 'group' is 2, nobody in an arm was followed" in said(fit(cut, **{role: "group"}))
    assert not fit(cut, Survival("T", "E", 10), **{role: "group"}).warnings
    assert not fit(data, **{role: "group"}).warnings


@pytest.mark.parametrize(
    ("name", "sign"),
    [("PFSCNSR", "name suggests"), ("isCensored", "name suggests"), ("flag", "reach the longest time")],
)
@pytest.mark.parametrize("kind", [lambda name: Survival("T", name, 21), lambda name: Rate(name, "T")])
def test_a_flag_of_censoring_draws_a_warning(name, sign, kind):
    data = DATA.assign(T=DATA["T"].where(DATA.E == 0, DATA["T"].clip(0, 27)))[DATA["T"] > 0]
    data[name] = 1 - data.E
    assert sign in (warned := said(fit(data, kind(name))))
    assert "event=0" in warned
    np.testing.assert_allclose(fit(data, kind(name), event=0).table, fit(data, kind("E")).table)
    assert "read as the event" not in said(fit(data, kind(name), event=1)) + said(fit(data, kind("E")))


def test_r_status_codes_are_pointed_out():
    data, rate = DATA.assign(E=DATA.E + 1)[DATA["T"] > 0], Rate("E", "T")
    assert "event=2" in said(fit(data, rate))
    with pytest.raises(ValueError, match="event=2"):
        fit(data)
    np.testing.assert_allclose(fit(data, rate, event=2).table, fit(DATA, rate).table)


def spells(start):
    first = DATA.assign(T=DATA["T"].clip(0, 3 + DATA.index % 5), **{start: 0})
    second = DATA.assign(**{start: first["T"]})[DATA["T"] > first["T"]]
    first.loc[second.index, "E"] = 0
    return pd.concat([first, second]).query("T > 0").sample(frac=1, random_state=0)


@pytest.mark.parametrize("outcome", [RISK, Rate("E", "T")])
def test_intervals_that_abut_draw_a_warning(outcome):
    data = spells("since")
    assert "intervals, from 'since' to 'T'" in said(fit(data, outcome))
    lengths = fit(data.eval("T = T - since"), Rate("E", "T"))
    np.testing.assert_allclose(lengths.table, fit(DATA, Rate("E", "T")).table)
    assert "intervals, from" not in said(lengths) + said(
        fit(DATA.assign(X=DATA.index % 3, T=DATA["T"] + 3), outcome)
    )


def test_the_command_looks_for_a_column_of_starts(command):
    spells("tstart").to_csv("a.csv", index=False)
    line = "a.csv --cluster id --exposure A --outcome E --time T --horizon 21 --estimator unadjusted --json"
    printed = json.loads(command(main, *line.split())[1])
    assert "from 'tstart' to 'T'" in " ".join(printed["warnings"])
    assert "tstart" not in printed["input"]["columns"]
    pd.concat([DATA, *[DATA.id.rename("start")] * 2], axis=1).to_csv("a.csv", index=False)
    assert command(main, *line.split())[0] == 0


@pytest.mark.parametrize("outcome", [RISK, Rate("E", "T"), Proportion("E", "T")])
def test_where_only_rows_without_an_event_lack_a_size_they_are_not_to_be_dropped(outcome):
    with pytest.raises(ValueError, match=r"leaving them out would overstate the risk\. Fill in"):
        fit(DATA.assign(T=DATA["T"].where(DATA.E == 1)), outcome)


def test_the_proposed_event_is_no_censoring():
    status = np.select([DATA.E == 1, DATA["T"] < 28], ["Dead", "Lost to follow-up"], "Alive")
    data = DATA.assign(E=status)
    with pytest.raises(ValueError, match="event='Dead'"):
        fit(data)
    np.testing.assert_allclose((result := fit(data, event="Dead")).means[[0, 1]], kaplan_meier(DATA))
    assert not result.warnings
    assert "sounds like censoring" in said(
        fit(data.replace("Lost to follow-up", "Censored"), event="Censored")
    )
    assert "'Lost to follow-up' counts as no event" in " ".join(fit(data, "E", event="Dead").notes)
    assert "competing event" in said(fit(data.replace("Alive", "Relapse"), event="Dead"))


def test_an_outcome_may_be_the_loss_itself():
    data = DATA.assign(E=np.where(DATA.E, "Lost to follow-up", "In care"), t0=DATA["T"] / 2)[DATA["T"] > 0]
    assert not fit(data, event="Lost to follow-up").warnings
    assert not fit(data, "E", event="In care").notes


def test_a_last_event_does_not_stand_for_the_follow_up_that_is_lacking():
    short = (DATA.A == 0) & (DATA["T"] > 5)
    data = DATA.assign(T=DATA["T"].mask(short, 5), E=DATA.E.mask(short, 0))
    data.loc[short.idxmax(), ["T", "E"]] = 6, 1
    with pytest.raises(ValueError, match="past the follow-up"):
        fit(data)


@pytest.mark.parametrize("days", [["Sun", "Mon", "Tue", "Sat"], pd.date_range("2024-01-07", periods=4)])
def test_times_without_the_exposure_that_recur_are_not_proposed_as_a_baseline(days):
    data = DATA.assign(day=np.array(days)[DATA.index % 4], A=DATA.A * np.isin(DATA.index % 4, (1, 2)))
    assert "baseline=" not in " ".join(fit(data, "E", period="day").notes)
