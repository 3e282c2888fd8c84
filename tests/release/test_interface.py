"""A program written against a release keeps working. Never change a release's `interface.json`."""

import json
import re
from pathlib import Path

import pytest

from tests.release import interface

# The defaults that have improved since a release. CHANGELOG.md says how to get the old numbers.
ESTIMATORS = ("TMLE", "IPTW", "AdaptiveTMLE")
MOVED_DEFAULTS = {
    *((f"tmle.{name}", "propensity_bounds") for name in ESTIMATORS),
    ("tmle.WithinCluster", "effect"),
    ("tmle.Trial", "analysis"),
    ("htmle", "--effect"),
}


@pytest.fixture(params=["d2d3b27", "814a83e", "d9f0001"])
def release(request):
    return json.loads((Path(__file__).parent / request.param / "interface.json").read_text("utf-8"))


def test_every_call_still_binds_alike(release):
    current = interface.signatures()
    for name, recorded in release["signatures"].items():
        defaults = {parameter: default for parameter, _, default in current[name]}
        released = [
            [parameter, kind, defaults[parameter] if (name, parameter) in MOVED_DEFAULTS else default]
            for parameter, kind, default in recorded
        ]
        positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert current[name][: len(positional)] == positional, name
        assert all(each in current[name] for each in released), name
        added = [each for each in current[name] if each not in released]
        assert all(default is not None or kind.startswith("VAR") for _, kind, default in added), name


def test_every_attribute_is_still_there(release):
    current = interface.attributes()
    for name, released in release["attributes"].items():
        assert set(released) <= set(current[name]), name


def test_every_flag_still_takes_the_same(release):
    current = interface.flags()
    for command, released in release["flags"].items():
        for flag, then in released.items():
            now = current[command][flag]
            assert now["nargs"] == then["nargs"], flag
            assert now["default"] == then["default"] or (command, flag) in MOVED_DEFAULTS, flag
            assert now["choices"] is None or set(then["choices"]) <= set(now["choices"]), flag
        for flag, now in current[command].items():
            assert not now["required"] or released[flag]["required"], flag


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_every_json_key_is_still_printed(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    current = interface.json_keys()
    for run, released in release["json_keys"].items():
        assert for_any_candidate(released) <= for_any_candidate(current[run]), run


def for_any_candidate(paths):
    """The default library may improve, so its candidates' names are no keys to rely on."""
    return {re.sub(r"(/ensembles/[^/]+)/[^/]+", r"\1/*", path) for path in paths}
