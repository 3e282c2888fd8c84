"""Run every `python` and `sh` block of the README and the manual."""

import re
import shlex

import matplotlib.pyplot as plt
import pytest

import libraries
import superlearner_h
import tmle
from superlearner_h._command import main as superlearner_main
from tests.helpers import ROOT
from tmle._command import main as htmle_main

BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]
COMMANDS = {"htmle": htmle_main, "superlearner-h": superlearner_main}


@pytest.mark.filterwarnings("ignore:.*scores were truncated", "ignore:The metalearner's weights")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    text, names = page.read_text("utf-8"), {"__name__": "example"}
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(code, names)
            continue
        for program, *arguments in map(shlex.split, code.replace("\\\n", "").splitlines()):
            assert COMMANDS[program](arguments) == 0
    plt.close("all")
    assert {path.name for path in tmp_path.glob("*.png")} == set(re.findall(r"\(images/(.*?)\)", text))


def test_the_reference_lists_every_public_name():
    public = {
        f"{each.__name__}.{name}" for each in (superlearner_h, libraries, tmle) for name in each.__all__
    }
    assert set(re.findall(r"^::: (.*)", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)) == public
