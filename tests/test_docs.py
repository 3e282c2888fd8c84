"""Run every `python` and `sh` block of the README and the manual."""

import re
import shlex

import matplotlib.pyplot as plt
import numpy as np
import pytest

import libraries
import superlearner_h
import tmle
from superlearner_h._command import main as superlearner_main
from tests.helpers import ROOT
from tmle._command import main as htmle_main

BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]
COMMANDS = {"htmle": htmle_main, "superlearner-h": superlearner_main}


def quoted_in_tutorial(names, printed):
    students, row, simpler = (
        names["students"],
        names["result"].table.loc["difference"],
        names["table"].estimate,
    )
    public = names["public"].table.loc["difference"]
    assert "population='control'" in names["result"].warnings[0]
    assert not names["public"].warnings
    mixed = students.groupby("school", observed=True).sx.transform("nunique") > 1
    assert set(students.sector[~mixed]) == {"Catholic"}
    return [
        f"{len(students):,} students in {students.school.nunique()} schools",
        f"is {row.estimate:.1f} points, with a 95% interval of {row.ci_lower:.1f} to {row.ci_upper:.1f}",
        f"is {public.estimate:.1f} points, with an interval of {public.ci_lower:.1f} to "
        f"{public.ci_upper:.1f}",
        f"The raw gap is {simpler['unadjusted']:.1f} points",
        f"school means leave {simpler['TMLE-Ia']:.1f}",
        f"TMLE-II leaves {simpler['TMLE-II']:.1f}",
    ]


def quoted_in_trials(names, printed):
    """The conclusion is the command's, so take it from the last table printed."""
    rows = dict(re.findall(r"^(treated|control|difference|ratio) +(-?0\.\d+ .*)", printed, re.MULTILINE))
    treated, control, difference, ratio = (
        [*map(float, re.findall(r"-?\d\.\d+", row))] for row in rows.values()
    )
    estimate, _, lower, upper, *_ = (-100 * value for value in difference)
    chosen = re.findall(r"^(\S+) .* chosen$", printed, re.MULTILINE)[-2]
    return [
        f"Its {names['people'].id.nunique()} communities",
        f"the {names['people'].pair.nunique()} pairs",
        f"adjusts for `{chosen}`",
        f"from {control[0]:.1%} to {treated[0]:.1%}",
        f"by {estimate:.1f} percentage points (95% interval {upper:.1f} to {lower:.1f})",
        f"a risk ratio of {ratio[0]:.2f}",
    ]


def quoted_in_prediction(names, printed):
    assert names["X"].school[names["new"]].nunique() == 10
    return ["ten schools"]


def quoted_in_planning(names, printed):
    return [
        f"needs {names['needed']} schools",
        f"would need {names['plain']}.",
        f"it needs {names['cautious']}.",
    ]


QUOTED = {
    "planning": quoted_in_planning,
    "tutorial": quoted_in_tutorial,
    "trials": quoted_in_trials,
    "prediction": quoted_in_prediction,
}


@pytest.mark.filterwarnings("ignore:.*scores were truncated", "ignore:The metalearner's weights")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.slow
def test_examples_run_and_give_the_figures_quoted(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    text, names = page.read_text("utf-8"), {"__name__": "example"}
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(code, names)
            continue
        if language == "toml":
            (tmp_path / "plan.toml").write_text(code, "utf-8")
            continue
        for program, *arguments in map(shlex.split, code.replace("\\\n", "").splitlines()):
            assert COMMANDS[program](arguments) == 0
    plt.close("all")
    assert {path.name for path in tmp_path.glob("*.png")} == set(re.findall(r"\(images/(.*?)\)", text))
    if page.stem in QUOTED:
        text = text.replace("−", "-")
        for phrase in QUOTED[page.stem](names, capsys.readouterr().out):
            assert phrase in text
            text = text.replace(phrase, "")
        tutorial = BLOCK.sub("", text).partition("\n## Designs")[0]  # a page's reference part follows
        assert not re.findall(r"\d[.,]\d+", tutorial), "a figure in the prose is not checked"


def test_the_reference_lists_every_public_name():
    public = {
        f"{each.__name__}.{name}" for each in (superlearner_h, libraries, tmle) for name in each.__all__
    }
    assert set(re.findall(r"^::: (.*)", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)) == public


def test_the_nnls_recipe_holds_for_an_outcome_with_no_signal():
    names = {"np": np}
    exec(
        re.search(
            r"from scipy.optimize import nnls.*?(?=\nprint)",
            (ROOT / "docs/extending.md").read_text("utf-8"),
            re.DOTALL,
        )[0],
        names,
    )
    y = np.random.default_rng(0).normal(size=20)
    ensemble = superlearner_h.SuperLearner([libraries.Mean()], metalearner=names["scaled_nnls"])
    assert ensemble.fit(np.zeros((20, 1)), y - y.mean()).weights_.tolist() == [1]
