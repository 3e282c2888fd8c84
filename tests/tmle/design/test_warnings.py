"""Studies that give a wrong number unless their user is told."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import simulate, study_of
from tmle import Unadjusted

DATA = simulate(40).assign(village=lambda data: 10 * data.A + data.id % 4)


def warnings_of(data, **changes):
    return " ".join(Unadjusted().fit(study_of(data, **{"outcome": "score"} | changes)).warnings)


pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    ("copy", "outcome"),
    [
        (DATA.score * 1000, "score"),
        ((DATA.score * 2.2).round(1).mask(DATA.index % 5 == 0), "score"),
        (np.exp(-DATA.score), "score"),
        (pd.cut(DATA.score, 3, labels=["low", "mid", "top"]), "score"),
        (DATA.groupby("id").score.transform("mean"), "score"),
        (DATA.Y.map({0: "well", 1: "ill"}), "Y"),
        (DATA.Y * 10 + DATA.W.rank(pct=True), "Y"),
    ],
)
def test_a_covariate_that_reproduces_the_outcome_is_named(copy, outcome):
    assert "'copy' reproduces the outcome" in warnings_of(
        DATA.assign(copy=copy), covariates=["W", "copy"], outcome=outcome
    )


@pytest.mark.parametrize(
    ("values", "is_cluster"),
    [
        (DATA.village.map("v{}".format), True),
        (DATA.village.map("v{}".format).mask(DATA.index == 0), True),
        (np.sin(DATA.village), True),
        (DATA.Z.where(DATA.A == 1), True),
        (DATA.A * (1 + DATA.W.abs()), False),
    ],
)
def test_a_covariate_that_fixes_the_exposure_is_named(values, is_cluster):
    found = warnings_of(DATA.assign(place=values), covariates=["W", "place"])
    assert "'place' fixes the exposure" in found
    assert ("the real cluster" in found) == is_cluster


@pytest.mark.parametrize("seed", range(10))
def test_a_strong_predictor_a_rare_category_or_a_survey_weight_draws_no_warning(seed):
    data, random = simulate(12, seed), np.random.default_rng(seed)
    data = data.assign(
        before=data.score + 0.4 * random.normal(size=len(data)),
        rare=data.id == 3,
        answer=random.integers(0, 6, len(data)),
        w=random.integers(100, 200, len(data)),
    )
    for outcome in ("score", "Y", "answer"):
        found = warnings_of(data, outcome=outcome, covariates=["before", "rare", "Z", "kind"], weights="w")
        assert not any(text in found for text in ("covariate", "weight,"))


@pytest.mark.parametrize("rows", [1, 6])
def test_a_count_weighted_by_its_denominator_is_named(rows):
    random, ids = np.random.default_rng(0), np.arange(24).repeat(rows)
    totals = random.integers(50, 900, len(ids))
    data = pd.DataFrame({"id": ids, "A": ids % 2, "n": totals, "score": random.binomial(totals, 0.05)})
    settings = {"covariates": [], "weights": "n", "target": "individual"}
    assert "'score' is a whole number that never exceeds its weight" in warnings_of(data, **settings)
    assert not warnings_of(data.assign(score=data.score / data.n), **settings)


def test_a_few_blocks_make_the_interval_unreliable():
    data = DATA.assign(set=DATA.groupby("A").id.rank(method="dense") % 4)
    assert "only 4 levels. Blocks are the independent units, so the interval is unreliable" in warnings_of(
        data, block="set"
    )


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (DATA.id.map(lambda id: f"{id // 2:0{3 * (id % 2)}}"), "leading zeros"),
        (DATA.id.map(lambda id: f"{'aA'[id % 2]}{id // 2}"), "letter case"),
        (DATA.id.map(lambda id: {0: "1 11", 1: "11 1"}.get(id, f"c{id}")), "place of a space"),
        (DATA.id.map(lambda id: {0: "<b>c 1</b>", 2: "c 1\nsee note"}.get(id, f"c {id}")), "stray text"),
        ((123456700 + 1001 * DATA.id).astype("float32"), "single precision has rounded"),
        (
            (123456700 + 1001 * DATA.id).astype("float32").astype(int).astype(str),
            "single precision has rounded",
        ),
        (10.0**17 + 1001 * DATA.id, "double precision has rounded"),
    ],
)
def test_doubtful_ids_stay_apart_with_a_warning(ids, message):
    result = Unadjusted().fit(study_of(DATA.assign(id=ids)))
    assert result.arms.clusters.sum() == 40
    assert [message in each and "'id'" in each for each in result.warnings] == [True]


@pytest.mark.parametrize(
    "ids", [123456700 + DATA.id, 10.0**8 * (1 + DATA.id), 10**17 + DATA.id, DATA.id / 10]
)
def test_long_round_or_fractional_ids_draw_no_warning(ids):
    assert not warnings_of(DATA.assign(id=ids))
