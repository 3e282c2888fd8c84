"""The baseline table, the flow and the ICC's interval, against plain calculations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.helpers import simulate, study_of
from tmle import Proportion, Rate, Survival, Unadjusted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_the_baseline_describes_each_column_at_its_own_level():
    data = simulate()
    data = data.assign(W=data.W.mask(data.index % 10 == 0), Y=data.Y.mask(data.index % 3 == 0))
    table = study_of(data, covariates=["W", "Z", "kind"], missing_outcomes="drop").baseline_table()["1"]
    own = data[data.A == 1]
    clusters, (low, middle, high) = own.groupby("id").Z.first(), own.W.quantile([0.25, 0.5, 0.75])
    assert table["clusters", "Z", "mean (SD)"] == f"{clusters.mean():.2f} ({clusters.std():.2f})"
    assert table["people", "W", "median (IQR)"] == f"{middle:.2f} ({low:.2f} to {high:.2f})"
    assert table["people", "W", "missing, n (%)"] == f"{own.W.isna().sum()} ({own.W.isna().mean():.1%})"
    assert (
        table["people", "kind", "b, n (%)"] == f"{(own.kind == 'b').sum()} ({(own.kind == 'b').mean():.1%})"
    )


def test_totals_count_as_their_people():
    data = simulate().assign(N=1, age=lambda rows: rows.index % 4 * 10)
    totals = data.groupby(["id", "A", "age"], as_index=False)[["Y", "N"]].sum()
    rows, summed = (
        study_of(data, covariates=["age"]),
        study_of(totals, covariates=["age"], outcome=Proportion("Y", "N")),
    )
    pd.testing.assert_frame_equal(rows.flow(), summed.flow())
    pd.testing.assert_frame_equal(rows.baseline_table(), summed.baseline_table())
    one, other = (Unadjusted().fit(each).diagnostics for each in (rows, summed))
    assert (one.icc, *one.icc_interval) == pytest.approx((other.icc, *other.icc_interval))


def test_the_flow_adds_up():
    data = simulate().assign(w=lambda rows: rows.id != 1)
    data["Y"] = data.Y.mask((data.id == 0) | (data.index % 7 == 0))
    flow = study_of(data, weights="w").flow()
    lost, excluded = data.Y.isna(), data.Y.notna() & (data.id == 1)
    assert flow.xs("people", axis=1, level=1).sum(axis=1).tolist() == [
        len(data),
        lost.sum(),
        excluded.sum(),
        (~lost & ~excluded).sum(),
    ]
    assert flow.xs("clusters", axis=1, level=1).sum(axis=1).tolist() == [30, 1, 1, 28]


def test_a_wedge_is_described_by_sequence_in_its_first_period():
    data = simulate().assign(t=lambda rows: rows.groupby("id").cumcount() % 4).eval("A = t > id % 3")
    table = study_of(data, period="t").baseline_table()
    assert list(table) == [f"exposed from {period}" for period in (1, 2, 3)]
    assert table.loc["people", "number", "n"].astype(int).sum() == (data.t == 0).sum()


def test_the_interval_of_a_balanced_normal_study_is_the_exact_one():
    """Uniform levels vary less than normal ones, so no degrees of freedom are taken off."""
    rng, ids = np.random.default_rng(0), np.repeat(range(200), 10)
    data = pd.DataFrame({"id": ids, "A": ids % 2, "Y": rng.normal(rng.uniform(0, 4, 200)[ids])})
    means = data.groupby(["A", "id"]).Y.mean()
    ratio = 10 * means.groupby("A").var().mean() / data.groupby("id").Y.var().mean()
    limits = ratio / stats.f.ppf([0.975, 0.025], 198, 1800)
    found = Unadjusted().fit(study_of(data, covariates=[])).diagnostics.icc_interval
    np.testing.assert_allclose(found, (limits - 1) / (limits + 9))


@pytest.mark.slow
def test_the_intervals_of_a_risks_icc_and_of_k_cover():
    rng, ids, covered = np.random.default_rng(0), np.arange(40), []
    for _ in range(150):
        sizes = rng.integers(20, 200, 40)
        data = pd.DataFrame(
            {"id": ids, "A": ids % 2, "N": sizes, "Y": rng.binomial(sizes, rng.beta(1.9, 17.1, 40))}
        )
        data["C"] = rng.poisson(sizes * rng.gamma(1 / 0.09, 0.09, 40) / 4)
        risk, rate = (
            Unadjusted().fit(study_of(data, covariates=[], outcome=each)).diagnostics
            for each in (Proportion("Y", "N"), Rate("C", "N"))
        )
        covered.append(
            [
                risk.icc_interval[0] < 0.05 < risk.icc_interval[1],
                rate.k_interval[0] < 0.3 < rate.k_interval[1],
            ]
        )
    assert np.mean(covered, axis=0).min() > 0.88


def test_a_time_to_an_event_has_k():
    rng, ids = np.random.default_rng(0), np.repeat(range(300), 100)
    times = rng.exponential(10 / rng.gamma(1 / 0.16, 0.16, 300)[ids])
    data = pd.DataFrame({"id": ids, "A": ids % 2, "T": times.clip(0, 2), "Y": times < 2})
    assert Unadjusted().fit(
        study_of(data, covariates=[], outcome=Survival("T", "Y", 2))
    ).diagnostics.k == pytest.approx(0.4, rel=0.15)


@pytest.mark.parametrize(("k", "frailty"), [(0.25, 0), (0.25, 3), (0, 3)])
def test_k_is_net_of_the_groups_rates_and_of_overdispersion(k, frailty):
    rng, ids = np.random.default_rng(0), np.repeat(range(8000), 40)
    data = pd.DataFrame({"id": ids, "A": ids % 2, "site": ids // 4000, "T": 1})
    rates = (1 + 4 * data.site) * (1 - 0.7 * data.A) * (1 + k * rng.choice([-1, 1], 8000)[ids])
    data["Y"] = rng.poisson(rates * (rng.gamma(1 / frailty, frailty, len(ids)) if frailty else 1))
    found = Unadjusted().fit(study_of(data, covariates=[], outcome=Rate("Y", "T"), strata="site")).diagnostics
    assert found.k**2 == pytest.approx(k**2, abs=0.012)


def test_missed_periods_invent_no_sequence():
    data = simulate().assign(t=lambda rows: rows.groupby("id").cumcount() % 4).eval("A = t > id % 3")
    table = study_of(
        data.query("not (id == 0 and t == 1) and not (id == 2 and t == 3)"), period="t"
    ).baseline_table()
    assert table.iloc[0].to_dict() == {
        "exposed from 1": "9",
        "exposed from 2": "10",
        "exposed from 3": "10",
        "switch not seen": "1",
    }


def test_a_person_with_several_rows_counts_once():
    people = simulate().assign(member=lambda rows: rows.groupby("id").cumcount())
    people["Y"] = people.Y.mask(people.index % 5 == 0)
    # A later visit, at which some with an outcome have none, and a covariate is not asked again.
    later = people[people.W > 0].assign(Y=lambda rows: rows.Y.mask(rows.index % 2 == 0), W=np.nan)
    visits = pd.concat([later, people], ignore_index=True)
    once, twice = (
        study_of(each, covariates=["W", "Z", "kind"], person=person)
        for each, person in ((people, None), (visits, "member"))
    )
    pd.testing.assert_frame_equal(twice.flow(), once.flow())
    pd.testing.assert_frame_equal(twice.baseline_table(), once.baseline_table())
    plain = study_of(visits, covariates=["W", "Z", "kind"])
    pd.testing.assert_frame_equal(Unadjusted().fit(twice).table, Unadjusted().fit(plain).table)


def test_a_column_that_changes_within_a_person_is_described_over_all_rows():
    data = simulate().assign(member=lambda rows: rows.groupby("id").cumcount() // 2)
    table, own = study_of(data, person="member").baseline_table(["W"])["1"], data.W[data.A == 1]
    assert table["people", "W (over all rows)", "mean (SD)"] == f"{own.mean():.2f} ({own.std():.2f})"
    with pytest.raises(ValueError, match="person id"):
        study_of(data.assign(member=data.member.mask(data.index == 3)), person="member")


@pytest.mark.parametrize("holds_arms", [True, False])
def test_those_lost_after_the_baseline_stay_in_the_flow(holds_arms):
    rows = pd.MultiIndex.from_product([range(10), range(8), range(3)], names=["id", "member", "t"])
    data = rows.to_frame(index=False).eval("A = id % 2").assign(Y=np.random.default_rng(0).random(240))
    data = data.query("t == 0 or not (id == 0 or (A == 1 and member < 2))")
    data = data.assign(A=data.A * (holds_arms | (data.t > 0)))
    study = study_of(data, covariates=[], period="t", baseline=0, person="member", randomized=True)
    known = int(holds_arms)  # otherwise nothing tells the arm of the cluster that left
    assert study.flow().to_numpy().tolist() == [
        [5, 40, 4 + known, 32 + 8 * known],
        [0, 10, known, 8 * known],
        [0, 0, 0, 0],
        [5, 30, 4, 32],
    ]
    assert study.baseline_table().loc["people", "number", "n"].tolist() == ["40", str(32 + 8 * known)]
    assert "1 cluster with no later rows" in " ".join(Unadjusted().fit(study).notes)


@pytest.mark.parametrize("icc", [0, 0.1])
def test_a_persons_repeated_rows_are_not_taken_for_clustering(icc):
    rng = np.random.default_rng(0)
    members = np.repeat(range(30000), rng.integers(1, 7, 30000))
    ids = members // 10
    levels = icc**0.5 * rng.normal(size=3000)[ids] + 0.6**0.5 * rng.normal(size=30000)[members]
    data = pd.DataFrame(
        {"id": ids, "A": ids % 2, "member": members, "Y": rng.normal(levels, (0.4 - icc) ** 0.5)}
    )
    found = Unadjusted().fit(study_of(data, covariates=[], person="member")).diagnostics
    assert found.icc == pytest.approx(icc, abs=0.012)


def test_one_row_for_each_person_gives_the_same_icc_with_their_ids():
    data = simulate().query("index % 7 > 0").assign(member=lambda rows: rows.index)
    without, given = (Unadjusted().fit(study_of(data, person=each)).diagnostics for each in (None, "member"))
    assert given.icc == pytest.approx(without.icc)


@pytest.mark.slow
def test_the_iccs_interval_covers_though_a_clusters_periods_are_alike():
    rng, covered = np.random.default_rng(0), []
    rows = pd.MultiIndex.from_product([range(20), range(6), range(30)], names=["id", "t", "member"])
    data = rows.to_frame(index=False).eval("A = id % 2")
    for _ in range(300):
        data["Y"] = rng.normal(rng.normal(0, 0.1**0.5, 20)[data.id], 0.9**0.5)
        study = study_of(data, covariates=[], period="t", randomized=True)
        low, high = Unadjusted(variance="influence").fit(study).diagnostics.icc_interval
        covered.append(low < 0.1 < high)
    assert np.mean(covered) > 0.9


@pytest.mark.parametrize(("baseline", "age"), [("pre", "20"), (None, "30")])
def test_the_baseline_table_does_not_take_the_alphabet_for_an_order(baseline, age):
    data = simulate().assign(t=lambda rows: rows.groupby("id").cumcount()).query("t < 3")
    data = data.groupby("id").filter(lambda rows: len(rows) == 3)
    data = data.assign(age=20 + 10 * data.t, t=np.array(["pre", "mid", "post"])[data.t])
    table = study_of(data, period="t", baseline=baseline).baseline_table(["age"])
    assert table.xs("median (IQR)", level=2).iloc[-1].str.startswith(age).all()


def test_people_who_were_only_seen_at_baseline_are_not_taken_for_controls():
    data = simulate().assign(member=lambda rows: rows.index, t=lambda rows: rows.index % 2)
    data["A"] = data.t * (data.member % 4 // 2)
    roles = {"period": "t", "baseline": 0, "person": "member", "exposure_level": "individual"}
    people = study_of(data, **roles).flow().xs("people", axis=1, level=1)
    assert people.loc["allocated"].sum() == people.loc["analyzed"].sum() == data.t.sum()
