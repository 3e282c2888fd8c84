"""`htmle run`: a plan gives what the command gives, blinded or not, whole or not at all."""

import html
import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy import stats

from benchmarks.studies import FOLDER
from tests.helpers import needs_studies, simulate
from tmle import TMLE, Study, Unadjusted, allocate, run_plan
from tmle._command import main
from tmle._command.plan_data import Reader
from tmle._command.plan_reading import read_plan

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PLAN = """
data = "data.csv"
seed = 3
{top}
[estimator]
kind = "unadjusted"
[study]
cluster = "id"
exposure = "A"
randomized = true
{study}
[[outcomes]]
outcome = "score"
{rest}
"""


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people = simulate(24).assign(site=lambda rows: rows.id % 2, time=2.0)
    people.to_csv("data.csv", index=False)
    return people


def write(top="", study="", rest=""):
    Path("plan.toml").write_text(PLAN.format(top=top, study=study, rest=rest), "utf-8")
    return "plan.toml"


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--outcome Y --outcome score --covariates W,kind --library glm --strata site --subgroup kind "
        "--seed 4",
        "--outcome Y --person-time time --per 100 --estimator unadjusted --where W>-1 --missing kind=c "
        "--compare --library glm",
        "--outcome kind --levels c,a,b --treated 0 --estimator iptw --assignment-probability 1/2 "
        "--confidence 0.9",
        "--outcome score --adaptive --randomized --covariates Z --randomization-test --library glm "
        "--outcome-bounds -9 30",
    ],
)
def test_a_written_plan_gives_what_its_command_gives(flags, capsys):
    command = f"data.csv --cluster id --exposure A {flags}".split()
    assert main([*command, "--json"]) == 0
    expected = json.loads(capsys.readouterr().out)
    os.mkdir("plans")
    assert main([*command, "--write-plan", "plans/plan.toml"]) == 0
    assert main([*command, "--write-plan", "plans/plan.toml"]) == 2
    found = run_plan("plans/plan.toml", out="out")
    *_, last = found["outcomes"].values()
    assert {key: expected[key] for key in last if key != "input"} == {
        key: last[key] for key in last if key != "input"
    }
    assert found["families"].get("all") == expected.get("combined")
    assert found == json.loads(Path("out/results.json").read_text())


def test_the_bounds_and_the_handling_of_missing_covariates_reach_a_plan(data, capsys):
    data.assign(W=data.W.mask(data.index % 3 == 0)).to_csv("data.csv", index=False)
    flags = "--cluster id --exposure A --outcome score --covariates W,Z --library glm"
    command = ["data.csv", *flags.split()]
    chosen = ["--missing-covariates", "indicator", "--propensity-bounds", "0.45,0.55"]
    assert main([*command, *chosen, "--write-plan", "plan.toml"]) == 0
    found = run_plan("plan.toml", out="out")["outcomes"]["score"]["effects"]["difference"]["estimate"]
    roles = {"cluster": "id", "exposure": "A", "outcome": "score", "covariates": ["W", "Z"]}
    estimator = TMLE(outcome_learner="glm", propensity_learner="glm", propensity_bounds=(0.45, 0.55))
    indicator, imputed = (
        estimator.fit(Study(pd.read_csv("data.csv"), **roles, missing_covariates=handling)).table.estimate
        for handling in ("indicator", None)
    )
    assert found == pytest.approx(indicator["difference"])
    assert found != pytest.approx(imputed["difference"])

    assert main([*command, "--propensity-bounds", "0.6,0.4"]) == 2
    assert main([*command, "--propensity-bounds", "0.1,0.9", "--estimator", "unadjusted"]) == 2
    with pytest.raises(SystemExit):
        main([*command, "--propensity-bounds", "0.1"])
    assert "give two numbers" in capsys.readouterr().err


@pytest.mark.slow
def test_the_tables_are_plain_calculations(data, tmp_path):
    rest = """label = "Score"
margin = 0.5
better = "higher"
[[outcomes]]
outcome = "Y"
[[sensitivity]]
label = "High W"
outcomes = "Score"
where = "W>0"
"""
    found = run_plan(write('family = "both"', 'covariates = ["W", "kind"]', rest), out="out")
    score, risk = (row for _, row in pd.read_csv("out/outcomes.csv").iterrows())
    treated, means = data[data.A == 1], data.groupby(["A", "id"]).score.mean()
    assert (score.treated_mean, score.treated_sd) == pytest.approx(
        (treated.score.mean(), treated.score.std())
    )
    assert (risk.treated_events, risk.treated_n) == (treated.Y.sum(), len(treated))
    assert score.difference == pytest.approx(means[1].mean() - means[0].mean())
    assert score.non_inferiority_p_value == pytest.approx(
        stats.ttest_ind(means[1] + 0.5, means[0], equal_var=False, alternative="greater").pvalue
    )
    assert risk.adjusted_p_value == pytest.approx(found["families"]["both"]["simultaneous"]["Y"]["p_value"])
    high = data[data.W > 0].groupby(["A", "id"]).score.mean()
    assert pd.read_csv("out/sensitivity.csv").estimate.tolist() == pytest.approx(
        [score.difference, high[1].mean() - high[0].mean()]
    )
    os.mkdir("elsewhere")
    os.chdir("elsewhere")
    run_plan(tmp_path / "plan.toml", out="again")
    assert contents("again") == contents(tmp_path / "out")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"study": 'covariate = ["W"]'}, "Did you mean 'covariates'"),
        ({"study": 'subgroups = ["W"]'}, "belongs at the top"),
        ({"top": 'compare = "yes"'}, "true or false"),
        ({"rest": "margin = 1"}, "better"),
        ({"rest": 'estimator = { model = "II" }'}, "does not apply"),
        ({"rest": 'estimator = { library = "os:getcwd" }'}, "trust"),
        ({"rest": '[[outcomes]]\noutcome = "score"'}, "label of its own"),
        ({"rest": '[[outcomes]]\noutcome = "scor"'}, "For the outcome 'scor'"),
        ({"rest": '[[outcomes]]\noutcome = "Y"\ntipping_point = true'}, "No outcome is missing"),
        (
            {"rest": '[[outcomes]]\noutcome = "Y"\nrandomized = false\nrandomization_test = true'},
            "repeats a random",
        ),
        ({"rest": '[[outcomes]]\noutcome = "Y"\nmargin = 5\nbetter = "lower"'}, "percentage points"),
        ({"rest": '[[sensitivity]]\nlabel = "Wider"\nestimator = { confidence = 0.8 }'}, "cannot change"),
        ({"rest": 'family = "alone"'}, "two or more"),
        ({"rest": "label = Score"}, "not TOML"),
    ],
)
def test_a_fault_is_found_before_anything_is_fitted(changes, message, monkeypatch):
    monkeypatch.setattr(Unadjusted, "fit", None)
    with pytest.raises(ValueError, match=message):
        run_plan(write(**changes), out="out")
    assert not Path("out").exists()


def test_the_seed_is_required():
    Path("plan.toml").write_text(Path(write()).read_text().replace("seed = 3", ""))
    assert main(["run", "plan.toml", "--out", "out"]) == 2


@pytest.mark.slow
def test_a_blinded_run_is_marked_and_owes_nothing_to_the_real_arms(data):
    plan, outputs = (
        write('subgroups = "kind"\nrandomization_test = true', 'strata = "site"\ncovariates = "W"'),
        [],
    )
    arms = data.groupby(["site", "id"]).A.first()
    for name, rows in {
        "real": data,
        "other": data.assign(
            A=data.id.map(arms.groupby("site").transform(lambda own: own.to_numpy()[::-1]).droplevel(0))
        ),
    }.items():
        rows.assign(A=rows.A.map({0: "no", 1: "yes"})).to_csv("data.csv", index=False)
        checksum = run_plan(plan, out=name, blind=True)["data_sha256"]["data.csv"]
        outputs.append(
            {file: content.replace(checksum.encode(), b"") for file, content in contents(name).items()}
        )
    assert not rows.A.equals(data.A)
    assert outputs[0] == outputs[1]
    assert all(b"BLINDED" in content for content in outputs[0].values())


def sham_of(plan):
    plan = read_plan(plan, None, False)
    return Reader(plan, True).read(next(iter(plan.outcomes.values())).settings)[1].astype({"id": int})


def test_a_sham_is_one_that_the_design_allows(data):
    sham = sham_of(write(study='strata = "site"'))
    assert sorted(sham.groupby("id").first().groupby("site").A.sum()) == sorted(
        data.groupby("id").first().groupby("site").A.sum()
    )
    drawn = allocate(data, cluster="id", balance=["Z"], keep=0.01, random_state=0)
    drawn.allocations.to_csv("allowed.csv", index=False)
    data.assign(A=data.id.map(drawn.assignment == "treated") * 1).to_csv("data.csv", index=False)
    sham = sham_of(write('randomization_test = true\nallocations = "allowed.csv"')).groupby("id").A.first()
    assert (drawn.allocations == sham).all(axis=1).any()
    wedge = (
        data.assign(t=data.groupby("id").cumcount() % 4)
        .eval("A = t > id % 3")
        .query("not (id == 5 and t == 0)")
    )
    wedge.astype({"A": int}).to_csv("data.csv", index=False)
    starts = sham_of(write(study='period = "t"')).query("A == 1").groupby("id").t.min()
    assert starts.value_counts().tolist() == [8, 8, 8]
    assert (starts != 1 + starts.index % 3).any()


@pytest.mark.slow
def test_output_is_whole_and_spares_other_files(monkeypatch):
    run_plan(write('subgroups = "kind"'), out="out")
    Path("out/mine.txt").write_text("mine")
    before, calls, real = contents("out"), [], os.replace

    def failing(source, target):
        calls.append(source)
        if len(calls) == len(before) + 3:
            raise OSError(28, "No space left on device")
        real(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        with pytest.raises(ValueError, match="No space"):
            run_plan(write(), out="out", blind=True)
    assert contents("out") == before
    files = run_plan(write(), out="out")["files"]
    assert set(contents("out")) == {*files, "mine.txt"}
    assert "subgroups.csv" not in files
    Path("baseline.csv").write_text("mine")
    with pytest.raises(ValueError, match="not from an earlier run"):
        run_plan(write(), out=".")


@pytest.mark.slow
def test_labels_come_from_the_file_or_the_plan_and_stay_text(data):
    labels = {"A": "Soap", "score": "Test score", "W": "Wealth"}
    pyreadstat.write_dta(
        data, "data.dta", column_labels=labels, variable_value_labels={"A": {0: "No", 1: "Yes"}}
    )
    run_plan(
        write(study='covariates = ["W", "Z"]', rest='[labels]\nZ = "=<b>Size</b>"'),
        out="out",
        data="data.dta",
    )
    page = Path("out/report.html").read_text("utf-8")
    assert "<h1>Effect of Soap on Test score</h1>" in page
    assert html.escape("=<b>Size</b>") in page
    assert "<b>" not in page
    assert {"Wealth", "'=<b>Size</b>"} < set(pd.read_csv("out/baseline.csv").characteristic)
    assert (
        main(
            [
                "data.dta",
                "--cluster",
                "id",
                "--exposure",
                "A",
                "--outcome",
                "score",
                "--estimator",
                "unadjusted",
                "--report",
                "one.html",
                "--figures",
                "svg",
                "--label",
                "A=Water",
            ]
        )
        == 0
    )
    assert "<h1>Effect of Water on Test score</h1>" in Path("one.html").read_text("utf-8")
    assert "Lost to follow-up" in Path("svg/flow.svg").read_text("utf-8")


@needs_studies
@pytest.mark.slow
def test_wash_benefits():
    """The washb package's vignette has 0.253 for the blocks' mean differences, of the observed children."""
    plan = PLAN.format(
        top='subgroups = "sex"\ntipping_point = true', study='treated = "Nutrition"\nblock = "block"', rest=""
    )
    Path("plan.toml").write_text(
        plan.replace('"id"', '"clusterid"').replace('"A"', '"tr"').replace('"score"', '"laz"')
    )
    found = run_plan("plan.toml", out="out", data=FOLDER / "washb_nutrition.csv")["outcomes"]["laz"]
    assert found["effects"]["difference"]["estimate"] == pytest.approx(0.253, abs=0.02)
    assert pd.read_csv("out/flow.csv").query("stage == 'lost to follow-up'").people.sum() == 286


@pytest.mark.slow
def test_a_label_never_hides_which_level_counts():
    rest = '[[outcomes]]\noutcome = "Y"\nlabel = "Cure"\nevent = 0\n'
    rest += '[[outcomes]]\noutcome = "Y"\nlabel = "Relapse"'
    run_plan(write(rest=rest), out="out")
    page = Path("out/report.html").read_text("utf-8")
    assert "For Cure, the event was Y = 0." in page
    assert pd.read_csv("out/outcomes.csv").outcome.tolist() == ["score", "Cure", "Relapse"]
    run_plan(write(rest='[[outcomes]]\noutcome = "Y"\nevent = 0\n[labels]\nY = "Smokes"'), out="out")
    assert pd.read_csv("out/outcomes.csv").outcome.tolist() == ["score", "Smokes = 0"]
    run_plan(write(rest='[[outcomes]]\noutcome = "Y"\n[labels]\nY = { label = "Status", 1 = "Dead" }'), "out")
    assert pd.read_csv("out/outcomes.csv").outcome.tolist() == ["score", "Status = Dead"]


@pytest.mark.slow
def test_the_flow_counts_an_outcomes_own_conditions_and_no_baseline(data):
    run_plan(write(rest='where = "W>0"'), out="out")
    people = pd.read_csv("out/flow.csv").groupby("stage").people.sum()
    assert (people["allocated"], people["excluded"]) == (len(data), (data.W <= 0).sum())
    (rows := data.assign(t=data.index % 2)).to_csv("data.csv", index=False)
    run_plan(
        write(study='period = "t"\nbaseline = 0', rest='estimator = { kind = "within-cluster" }'), out="out"
    )
    assert pd.read_csv("out/outcomes.csv").control_n[0] == len(rows.query("t == 1 and A == 0"))
    assert list(pd.read_csv("out/baseline.csv"))[3:] == ["1", "0"]


@pytest.mark.slow
def test_a_blinded_run_hides_a_persons_own_assignment(data):
    data.assign(D=data.index % 2, score=data.score + 50 * (data.index % 2)).to_csv("data.csv", index=False)
    found = run_plan(write('own_assignment = "D"'), out="out", blind=True)["outcomes"]["score"]["spillover"]
    assert abs(found["effects"]["direct, treated"]["estimate"]) < 20


def test_a_sensitivity_analysis_has_its_own_library():
    rest = 'estimator = { kind = "tmle", outcome_learner = "glm" }\n'
    rest += '[[sensitivity]]\nlabel = "Other"\nestimator = { library = "paper" }'
    (outcome,) = read_plan(write(rest=rest), None, False).outcomes.values()
    assert outcome.sensitivity["Other"]["estimator"] == {"kind": "tmle", "library": "paper"}


@pytest.mark.parametrize("condition", ["A=1", "Y=1"])
def test_a_blinded_run_keeps_no_rows_by_what_tells_the_arm(condition):
    plan = write('uptake = "Y"', rest=f'[[sensitivity]]\nlabel = "Per protocol"\nwhere = "{condition}"')
    with pytest.raises(ValueError, match="cannot keep rows"):
        run_plan(plan, out="out", blind=True)


def page_text():
    return html.unescape(Path("out/report.html").read_text("utf-8"))


@pytest.mark.slow
def test_a_warning_says_which_analysis_it_is_about(data):
    few = data.groupby("A").id.rank(method="dense") <= 3
    data.assign(area=few.map({True: "far", False: "near"})).to_csv("data.csv", index=False)
    rest = '[[sensitivity]]\nlabel = "Far"\nwhere = "area=far"\n'
    rest += '[labels]\narea = {label = "Region", far = "Remote"}'
    with pytest.warns(UserWarning, match="^For the") as caught:
        run_plan(write('subgroups = ["area"]', rest=rest), "out")
    ours = [each for each in caught if each.category is UserWarning]  # importing an old matplotlib warns too
    assert {re.split(r": (?=[A-Z\d])", str(each.message))[0] for each in ours} == {
        "For the outcome 'score': area = far",
        "For the sensitivity analysis 'Far' of 'score'",
    }
    assert "<li>Region = Remote: " in page_text().partition("<h2>")[0]


@pytest.mark.slow
def test_the_methods_say_once_what_the_outcomes_share():
    rest = "primary = true\nrandomization_test = true\n"
    rest += '[[outcomes]]\noutcome = "Y"\nlabel = "Did the child relapse?"'
    run_plan(write('subgroups = ["kind"]', rest=rest), "out")
    methods = page_text().partition("<h2>Methods")[2].partition("<h2>")[0]
    for phrase in ("The estimand was", "within the levels of kind", "For score, we ran a randomization test"):
        assert methods.count(phrase) == 1
    assert "The primary outcome was score. The other outcome was Did the child relapse?" in methods


@pytest.mark.slow
def test_tables_keep_their_numbers_and_signs_in_a_word_processor(data):
    data.assign(score=data.score - 100 * data.A).to_csv("data.csv", index=False)
    run_plan(write(), "out")
    page = page_text()
    assert re.findall(r"<strong>Table (\d+)", page) == [str(each + 1) for each in range(page.count("<table"))]
    cells = " ".join(re.findall("<td>(.*?)</td>", page))
    assert "\N{MINUS SIGN}" in cells
    assert "-" not in cells
    assert pd.read_csv("out/outcomes.csv").difference[0] < -90


@pytest.mark.slow
def test_a_blinded_run_hides_the_arms_of_one_outcome_from_the_others(data):
    rest = '[[outcomes]]\noutcome = "Y"\nexposure = "site"\ndescribe = ["A"]\nprimary = true\n'
    found, arms = [], data.groupby("id").A.first()
    for real in (arms, arms.sample(frac=1, random_state=0).set_axis(arms.index)):
        data.assign(A=data.id.map(real)).to_csv("data.csv", index=False)
        run_plan(write(rest=rest), "out", blind=True)
        found.append({name: each for name, each in contents("out").items() if name.endswith(".csv")})
    assert found[0] == found[1]
    for line in ('where = "A=0"', 'strata = "A"'):
        with pytest.raises(ValueError, match="A blinded run cannot"):
            run_plan(write(rest=rest + line), "out", blind=True)


@pytest.mark.slow
def test_the_methods_claim_no_more_of_the_design_than_is_known(data):
    data.assign(A=data.id % 3).to_csv("data.csv", index=False)
    run_plan(write(study="treated = 2\ncontrol = 0"), "out")
    assert "a cluster randomized trial with 3 arms. We compared 2 and 0." in page_text()
    assert "Randomized in these arms" in Path("out/flow.svg").read_text("utf-8")


@pytest.mark.slow
def test_a_factorials_findings_name_their_factors(data):
    names = {0: "placebo", 1: "active"}
    data.assign(A=(data.id // 2 % 2).map(names), site=data.site.map(names)).to_csv("data.csv", index=False)
    rest = 'exposure = ["A", "site"]\ntreated = "active"\nmargin = 1\nbetter = "higher"'
    found = run_plan(write(rest=rest), "out")
    assert "With site = active rather than placebo" in page_text()
    assert list(found["non_inferiority"]["score"]) == ["A", "site"]


@pytest.mark.slow
def test_a_label_may_go_by_a_files_code(data):
    pyreadstat.write_dta(data, "data.dta", variable_value_labels={"A": {0: "c", 1: "t"}})
    run_plan(write(study="treated = 1", rest='[labels]\nA = { 1 = "Soap" }'), "out", data="data.dta")
    assert set(pd.read_csv("out/flow.csv").arm) == {"Soap", "c"}


@pytest.mark.slow
def test_a_label_that_is_a_code_and_a_text_has_one_reading(data):
    smokes = data.index % 4 == 0
    pyreadstat.write_dta(data.assign(s=1 + smokes), "data.dta", variable_value_labels={"s": {1: "0", 2: "1"}})
    run_plan(write('describe = ["s"]', rest='[labels]\ns = { 1 = "Smoker" }'), "out", data="data.dta")
    row = pd.read_csv("out/baseline.csv").set_index("statistic").loc["Smoker, n (%)"]
    assert row["1"].startswith(f"{smokes[data.A == 1].sum()} (")
    with pytest.raises(ValueError, match="could be for that code"):
        run_plan(
            write('describe = ["s"]', rest='[labels]\ns = { 1 = "No", 2 = "Yes" }'), "out", data="data.dta"
        )


@pytest.mark.slow
def test_a_flow_that_cannot_count_the_excluded_says_so(data):
    data.assign(w=pd.Series(1, data.index).where(data.W > 0)).to_csv("data.csv", index=False)
    with pytest.warns(UserWarning, match="only the rows that meet"):
        run_plan(write(study='weights = "w"', rest='where = "W>0"'), "out")
    assert "only the rows that meet" in page_text()


@pytest.mark.slow
def test_a_cohorts_exclusions_are_counted_in_observations():
    rows = pd.MultiIndex.from_product([range(12), range(6), range(4)], names=["id", "member", "t"])
    data = rows.to_frame(index=False).eval("A = t > id % 3").assign(score=lambda rows: rows.index % 7)
    data.to_csv("data.csv", index=False)
    run_plan(write(study='period = "t"\nperson = "member"'), "out")
    assert f"We excluded {data.t.isin([0, 3]).sum()} observations" in page_text()


@pytest.mark.slow
def test_a_blinded_run_has_compliers_and_arms_at_baseline(data):
    data.assign(t=data.index % 2, U=data.A * (data.index % 4 > 0)).to_csv("data.csv", index=False)
    rest = 'period = "t"\nbaseline = 0\n[[outcomes]]\noutcome = "Y"\nwhere = "t=0"\nuptake = "U"'
    found = run_plan(write(rest=rest), "out", blind=True)["outcomes"]["Y"]
    assert found["complier"]["effects"]["uptake"]["p_value"] < 0.001


@pytest.mark.slow
def test_a_blinded_as_treated_analysis_forgets_each_clusters_uptake():
    rest = '[[sensitivity]]\nlabel = "As treated"\nexposure = "U"\nexposure_level = "individual"\n'
    ids, found = np.repeat(range(12), 30), []
    for arms in (ids % 2, ids // 6):
        takes = (np.arange(360) % 10 > 0) == arms
        scores = np.random.default_rng(0).normal(size=360)
        pd.DataFrame({"id": ids, "A": arms, "U": takes * 1, "score": scores}).to_csv("data.csv", index=False)
        run_plan(write('uptake = "U"', rest=rest + 'strata = "id"\nrandomized = false'), "out", blind=True)
        found.append({name: each for name, each in contents("out").items() if name.endswith(".csv")})
    assert found[0] == found[1]
