"""The rules of the layout that import-linter, which keeps the folders' order, does not see."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest

import tmle
from tests.helpers import ROOT

PACKAGES = ["superlearner_h", "libraries", "tmle"]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}
FOLDERS = [name for name, path in FILES.items() if path.name == "__init__.py"]


def folder_of(module):
    return module if module in FOLDERS else module.rpartition(".")[0]


def imports(module):
    """Yield each module of ours that this one imports, however late, with the names taken from it."""
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((alias.name, []) for alias in node.names if alias.name in FILES)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), folder_of(module))
            if source in FILES:
                for alias in node.names:
                    inner = f"{source}.{alias.name}"
                    yield (inner, []) if inner in FILES else (source, [alias.name])


def test_a_folder_is_used_through_its_door():
    for module in FILES:
        for source, names in imports(module):
            assert source in FOLDERS or folder_of(source) == folder_of(module), f"{module} imports {source}"
            assert not any(name.startswith("_") for name in names), f"{module} imports {names}"


def test_there_are_no_import_circles_but_a_results_calls_to_reporting():
    graph = {module: {source for source, _ in imports(module)} for module in FILES}
    for module in ("effects", "randomization", "result", "subgroups"):
        graph[f"tmle._results.{module}"].remove("tmle._reporting")
    graph["tmle"].remove("tmle._command")  # it offers run_plan, which it imports on first use
    assert set(TopologicalSorter(graph).static_order()) == set(FILES)


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_is_small_says_its_job_and_has_its_tests(folder):
    door = FILES[folder]
    assert len(list(door.parent.glob("*.py"))) <= 13
    assert ast.get_docstring(ast.parse(door.read_text("utf-8")))
    mirror = ROOT.joinpath("tests", *(part.lstrip("_") for part in folder.split(".")[:2]))
    assert any(mirror.rglob("test_*.py"))


def test_reporting_never_looks_at_the_design():
    folder = ROOT / "tmle/_reporting"
    for path in [*folder.glob("*.py"), *folder.glob("templates/*")]:
        assert not re.findall(r"(?<!plots)\.(?:design|roles|layout|procedure)\b", path.read_text("utf-8")), (
            path
        )


def test_planning_takes_only_public_names():
    for module in (name for name in FILES if name.startswith("tmle._planning")):
        for source, names in imports(module):
            is_own = source.startswith("tmle._planning") or source == "superlearner_h._support"
            assert is_own or set(names) <= set(tmle.__all__), f"{module} imports {names}"
