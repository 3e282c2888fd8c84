"""`allocate` against plain enumeration."""

import json
from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest

from tmle import Study, WithinCluster, allocate, randomization_test
from tmle._command import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def clusters(count=12, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(count, 3)), columns=["x", "z", "y"])
    return data.assign(id=[f"c{each}" for each in range(count)], site=np.arange(count) % 3)


def draw(data, seed=0, **design):
    return allocate(data, cluster="id", random_state=seed, **design)


def test_a_constraint_keeps_the_best_balanced():
    data = clusters().set_index("id").sort_index()
    found, scaled = draw(data.reset_index(), balance=["x", "z"]), data[["x", "z"]] / data[["x", "z"]].std()
    members = (np.isin(range(12), each) for each in combinations(range(12), 6))
    scores = {tuple(each * 1): np.sum((scaled[each].mean() - scaled[~each].mean()) ** 2) for each in members}
    assert set(map(tuple, found.allocations.to_numpy())) == set(sorted(scores, key=scores.get)[:94])
    assert tuple((found.assignment == "treated") * 1) in set(map(tuple, found.allocations.to_numpy()))
    pd.testing.assert_series_equal(
        found.balance.treated, data[found.assignment == "treated"][["x", "z"]].mean(), check_names=False
    )
    assert "too few" in found.warnings[0]


def test_rows_of_people_in_any_order_give_the_same_allocation():
    data = clusters(30)
    people = pd.concat([data.eval("x = x + 1"), data.eval("x = x - 1")]).sample(frac=1, random_state=0)
    one, other = (draw(each, balance=["x"], strata="site") for each in (data, people))
    assert one.assignment.equals(other.assignment)
    assert one.checksum == other.checksum != draw(clusters(30, 1), balance=["x"], strata="site").checksum
    assert not one.assignment.equals(draw(data, 1, balance=["x"], strata="site").assignment)


@pytest.mark.slow
def test_odd_strata_stay_balanced_and_give_each_cluster_its_chance():
    data = clusters(10)
    drawn = pd.concat(
        [draw(data, seed, strata="site").assignment == "treated" for seed in range(200)], axis=1
    )
    assert (drawn.sum() == 5).all()
    assert drawn.groupby(data.set_index("id").site).sum().isin([1, 2]).all(axis=None)
    np.testing.assert_allclose(drawn.mean(axis=1), 0.5, atol=0.13)
    assert draw(clusters(), arms={"usual": 2, "soap": 1, "water": 1}).assignment.value_counts().to_dict() == {
        "usual": 6,
        "soap": 3,
        "water": 3,
    }


def test_pairs_have_the_least_mahalanobis_distance():
    data = clusters(8)
    found, values = draw(data, match=["x", "z"]), data[["x", "z"]].to_numpy()
    gaps = values[:, None] - values
    distances = np.sqrt(np.einsum("ijk,kl,ijl->ij", gaps, np.linalg.inv(np.cov(values.T)), gaps))
    orders = np.array(list(permutations(range(8))))
    own = np.argsort(found.pairs.to_numpy())
    assert distances[own[::2], own[1::2]].sum() == pytest.approx(
        distances[orders[:, ::2], orders[:, 1::2]].sum(axis=1).min()
    )
    assert (found.assignment.groupby(found.pairs).nunique() == 2).all()
    assert len(found.allocations) == 16


def test_two_clusters_that_the_constraint_ties_are_named():
    data = clusters(14)
    assert not draw(data, balance=["x", "z"], keep=0.3).warnings
    data.loc[[3, 4], "x"] = 50
    assert "nearly always apart ('c3' and 'c4')" in draw(data, balance=["x"]).warnings[0]


def test_a_wedge_is_balanced_over_time_and_can_be_tested():
    found = draw(data := clusters(9), steps=3, balance=["x"])
    assert found.assignment.value_counts().tolist() == [3, 3, 3]
    assert found.allocations.T.corrwith(data.set_index("id").x).abs().max() < 0.1
    rows = data.merge(pd.DataFrame({"t": range(4)}), how="cross")
    rows = rows.assign(A=rows.t >= rows.id.map(found.assignment), y=np.random.default_rng(0).normal(size=36))
    study = Study(rows, cluster="id", period="t", exposure="A", outcome="y", randomized=True)
    test = randomization_test(study, estimator=WithinCluster(), allocations=found.allocations)
    assert test.n_allocations == len(found.allocations)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"seed": None}, "random_state"),
        ({"balance": ["w"]}, "no column"),
        ({"match": ["x"]}, "even number"),
        ({"balance": ["one"]}, "same in every"),
        ({"balance": ["gap"]}, "missing for"),
        ({"arms": ["a"]}, "2 to"),
    ],
)
def test_bad_input_is_refused(design, message):
    with pytest.raises(ValueError, match=message):
        draw(clusters(9).assign(one=1, gap=[np.nan, *range(8)]), **design)


def test_the_command_writes_what_the_analysis_reads_and_overwrites_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (data := clusters(14)).to_csv("clusters.csv", index=False)
    flags = ["allocate", "clusters.csv", "--cluster", "id", "--balance", "x,z", "--seed", "3"]
    assert main(flags) == 0
    assert "SHA-256 of clusters.csv" in capsys.readouterr().out
    assignment, expected = pd.read_csv("assignment.csv"), draw(data, 3, balance=["x", "z"])
    assert assignment.set_index("id").arm.to_dict() == expected.assignment.to_dict()
    assert main([*flags, "--seed", "4"]) == 2
    assert assignment.equals(pd.read_csv("assignment.csv"))
    analysis = (
        "clusters.csv --join assignment.csv --cluster id --exposure arm --treated treated --outcome y "
        "--randomized"
    )
    assert (
        main(f"{analysis} --library glm --randomization-test --allocations allocations.csv --json".split())
        == 0
    )
    assert json.loads(capsys.readouterr().out)["randomization_test"]["n_allocations"] == len(
        expected.allocations
    )
    assert main([*flags, "--seed", "4", "--force"]) == 0


def test_a_ratio_of_large_terms_holds_in_every_stratum():
    data = clusters(60).assign(site=np.arange(60) // 10)
    for seed in range(5):
        found = draw(data, seed, arms={"control": 31, "treated": 29}, strata="site").assignment
        assert set((found == "treated").groupby(data.set_index("id").site).sum()) <= {4, 5}


def test_numbers_are_balanced_however_they_are_stored():
    data = clusters().assign(x=np.arange(12) ** 2)
    for other in (data.x.astype(object), data.x.astype(str), pd.to_datetime(data.x, unit="D")):
        assert draw(data.assign(x=other), balance=["x"]).allocations.equals(
            draw(data, balance=["x"]).allocations
        )


def test_a_cluster_that_the_constraint_fixes_is_named():
    data = clusters(18).assign(x=[100, *range(17)])
    assert any(
        "keeps the cluster 'c0' out" in each
        for each in draw(data, balance=["x"], arms={"a": 2, "b": 1}).warnings
    )


@pytest.mark.parametrize("arms", [{"soap": 1, "usual": 2}, ["usual", "water", "soap"]])
def test_any_arms_can_be_tested(arms):
    found = draw(data := clusters(9), arms=arms, balance=["x"], keep=0.5)
    study = Study(
        data.join(found.assignment, on="id"),
        cluster="id",
        exposure="arm",
        treated="soap",
        control="usual",
        outcome="y",
        randomized=True,
    )
    same = ((found.allocations == "water") == (found.assignment == "water")).all(axis=1)
    assert randomization_test(study, allocations=found.allocations).n_allocations == same.sum()


def test_numbered_ids_give_one_allocation_however_they_are_written():
    ids = pd.Series(range(12))
    one, *others = (
        draw(clusters().assign(id=each)).assignment
        for each in (ids, ids.astype(str), (ids * 1.0).astype(str))
    )
    assert all(map(one.equals, others))
