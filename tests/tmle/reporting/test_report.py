import base64
import hashlib
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from libraries import GLM
from superlearner_h import ClusterLevel
from tests.helpers import simulate, study_of, tmle_ia
from tmle import IPTW, TMLE, AdaptiveTMLE, GComputation, Study, Unadjusted
from tmle._command import main

SCRIPT, MATH = "<script>alert(1)</script>", r"$\x$"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
PROBE = """<iframe src="report.html" style="width: WIDTHpx; height: 900px; border: 0" onload="
  const page = this.contentDocument;
  document.body.textContent = JSON.stringify({
    scripts: page.scripts.length,
    images: [...page.images].map(image => image.naturalWidth > 0),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    title: page.querySelector('h1').innerText,
  })"></iframe>"""


@pytest.fixture(scope="module")
def awkward():
    data = simulate().rename(columns={"W": MATH, "Y": SCRIPT})
    data = data.assign(A=data.A.map({0: MATH, 1: SCRIPT}), id=SCRIPT + data.id.astype(str))
    study = study_of(data, outcome=SCRIPT, treated=SCRIPT, covariates=[MATH, "Z"])
    return TMLE(outcome_learner={SCRIPT: GLM()}, propensity_learner="glm").fit(study)


def test_users_text_stays_text(awkward, tmp_path):
    awkward.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    images = "".join(base64.b64decode(data).decode() for data in re.findall(r'base64,([^"]+)', page))
    for text in (page, images, awkward._repr_html_()):
        assert "<script" not in text
        assert html.escape("<script>") in text
        assert MATH in text
    assert not re.search(r"https?:|href=|url\(", page)


@pytest.mark.skipif(not (CHROMIUM or os.environ.get("CI")), reason="Chromium is not installed")
@pytest.mark.parametrize("width", [360, 1200])
@pytest.mark.slow
def test_the_page_in_chromium(awkward, tmp_path, width):
    awkward.report(tmp_path / "report.html")
    (tmp_path / "probe.html").write_text(PROBE.replace("WIDTH", str(width)))
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--allow-file-access-from-files",
        "--dump-dom",
    ]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    dom = subprocess.check_output(
        [CHROMIUM, *flags, (tmp_path / "probe.html").as_uri()], text=True, timeout=120
    )
    found = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))
    assert found == {"scripts": 0, "images": [True] * 6, "overflow": 0, "title": f"Effect of A on {SCRIPT}"}


@pytest.mark.parametrize(
    ("estimator", "phrase"),
    [
        (Unadjusted(), "comparing the arms' means"),
        (IPTW(), "inverse probability weighting"),
        (
            GComputation(outcome_learner="glm"),
            "candidates: the mean and a main-terms generalized linear model, fitted to cluster means",
        ),
        (AdaptiveTMLE("II"), "adaptive pre-specification"),
    ],
)
@pytest.mark.slow
def test_the_methods_say_what_was_run(people, tmp_path, estimator, phrase):
    result = estimator.fit(study_of(people, assignment_probability=0.5))
    result.report(tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text())
    size = re.search(r"an estimated ([\d.]+) percentage points higher", page)[1]
    assert float(size) == pytest.approx(100 * result.table.estimate["difference"], abs=0.05)
    assert phrase in page


def test_the_methods_name_the_variance_of_an_imputed_analysis(people, tmp_path):
    blank = people.assign(Z=people.Z.mask(people.id % 4 == 0))
    study = study_of(blank, covariates=["Z"], randomized=False)
    TMLE(outcome_learner="glm", propensity_learner="glm").fit(study).report(tmp_path / "report.html")
    sentence = r"Standard errors came from the leverage-corrected \w+, pooled over \d+ imputations\."
    assert re.search(sentence, (tmp_path / "report.html").read_text())


def test_the_commands_report_can_be_repeated(command, people):
    people.assign(W=people.W.mask(people.index < 2)).to_csv("data.csv", index=False)
    line = "data.csv --cluster id --exposure A --outcome score --covariates W --library glm --report out.html"
    assert command(main, *line.split())[0] == 0
    page = Path("out.html").read_text()
    for part in (
        f"htmle {line}",
        hashlib.sha256(Path("data.csv").read_bytes()).hexdigest(),
        "numpy",
        "W (2)",
    ):
        assert part in page


def test_the_forest_plot_has_the_unadjusted_estimate(people):
    study, ax = study_of(people), Figure().subplots()
    results = [Unadjusted().fit(study), tmle_ia().fit(study)]
    assert results[1].plot_effects(ax, "ratio") is ax
    assert ax.collections[1].get_offsets()[:, 0].tolist() == [
        each.table.estimate["ratio"] for each in results
    ]


@pytest.mark.parametrize("model", ["I", "II"])
def test_plots_fit_nothing_and_show_the_unadjusted_estimate_of_incomplete_data(people, model, monkeypatch):
    study = study_of(people.assign(Y=people.Y.mask(people.index % 5 == 0)))
    expected = Unadjusted(confidence=0.9, random_state=3).fit(study).table.loc["difference"]
    result = TMLE(model, outcome_learner="glm", propensity_learner="glm", confidence=0.9, random_state=3).fit(
        study
    )
    monkeypatch.delattr(GLM, "fit")
    ax = result.plot_effects(Figure().subplots())
    assert ax.collections[0].get_segments()[0][:, 0].tolist() == [expected.ci_lower, expected.ci_upper]


def test_the_python_call_in_the_report_repeats_the_analysis(people, tmp_path):
    library = {f"glm {i}": ClusterLevel(GLM(), ["W", "Z"][: i % 3]) for i in range(40)}
    estimator = TMLE(outcome_learner=library, propensity_learner="glm", variance="influence", random_state=2)
    result = estimator.fit(study_of(people, target="individual"))
    result.report(tmp_path / "report.html")
    call = html.unescape(re.search("<pre>(.*)</pre>", (tmp_path / "report.html").read_text(), re.DOTALL)[1])
    first, rest = call.split("\n", 1)
    names = {"data": people, "Study": Study, "TMLE": TMLE, "ClusterLevel": ClusterLevel, "GLM": GLM}
    exec(first, names)
    assert eval(rest, names).table.equals(result.table)


def test_the_methods_and_the_notes_speak_of_learners_and_columns_in_words(people, tmp_path):
    library = {"a": ClusterLevel(GLM(), ["Z"]), "b": GLM(interactions=True)}
    study = study_of(people.assign(W=people.W.mask(people.index < 2)), assignment_probability=0.5)
    TMLE(outcome_learner=library).fit(study).report(
        tmp_path / "report.html", labels={"Z": "Size", "W": "Age"}
    )
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    assert (
        "a main-terms generalized linear model on “Size”, fitted to cluster means; and a generalized linear "
        "model with pairwise interactions, fitted to individuals."
    ) in page
    assert "with an indicator: Age (2)" in page


@pytest.mark.slow
def test_the_diagram_counts_a_cluster_and_a_person_once_though_they_switch_arms(tmp_path):
    rows = pd.MultiIndex.from_product([range(8), range(3), range(5)], names=["id", "t", "member"])
    data = rows.to_frame(index=False).eval("A = t > id % 2").assign(Y=np.random.default_rng(0).random(120))
    study = Study(data, cluster="id", exposure="A", outcome="Y", period="t", person="member", randomized=True)
    Unadjusted().fit(study).report(tmp_path / "report.html", figures=tmp_path)
    assert ">8 clusters, 40 people<" in (tmp_path / "flow.svg").read_text("utf-8")
