"""Describe what programs can depend on. Each release has this description in its folder."""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
from importlib.metadata import entry_points
from unittest import mock

import libraries
import superlearner_h
import tmle
from tests.helpers import ROOT, simulate, study_of

COMMANDS = {name: entry_points(group="console_scripts")[name].load() for name in ("htmle", "superlearner-h")}
TRIAL = f"{ROOT / 'tests/reference/paired_trial.csv'}"
HTMLE = "--cluster id --exposure A --outcome Y --covariates contacts,age --library glm"
ENSEMBLE = "--cluster id --outcome Y --covariates contacts,age --library glm --folds 2"
BUILT_BY_USERS = (
    superlearner_h.Quantile,
    superlearner_h.Task,
    tmle.Ordinal,
    tmle.Proportion,
    tmle.Rate,
    tmle.Survival,
    tmle.Trial,
)
# Each has a parser of its own.
PARSERS = ("htmle", "htmle power", "htmle allocate", "htmle run", "superlearner-h")
RUNS = {
    "htmle": f"htmle FILE {HTMLE} --subgroup urban --compare",
    "htmle --adaptive": f"htmle FILE {HTMLE} --adaptive --assignment-probability 1/2",
    "htmle --randomization-test": f"htmle FILE {HTMLE} --block pair --randomization-test",
    "htmle, a factorial of rates": "htmle FILE --cluster id --exposure A,urban --outcome Y --person-time age",
    "htmle power": "htmle power --risk 0.2 --effect -0.06 --icc 0.03 --size 60 --size-cv 0.5 --loss 0.1",
    "htmle power, a wedge": "htmle power --sd 1 --icc 0.05 --clusters 24 --size 20 --steps 4",
    "check": "superlearner-h check FILE --cluster id --outcome Y --covariates contacts,age --library glm",
    "fit --known-clusters": f"superlearner-h fit FILE {ENSEMBLE} --known-clusters --out known.slh",
    "fit": f"superlearner-h fit FILE {ENSEMBLE} --out model.slh",
    "predict": "superlearner-h predict model.slh FILE --interval 0.9",
    "predict --level individual": "superlearner-h predict model.slh FILE --level individual --keep age",
    "evaluate": f"superlearner-h evaluate FILE {ENSEMBLE} --outer-folds 2 --importance",
}


def signatures():
    """Map each public callable to its parameters, each as [name, kind, default]."""
    found = {}
    for name, value in _exported():
        if not dataclasses.is_dataclass(value) or value in BUILT_BY_USERS:
            found[name] = _parameters(value)
        for member in _members(value):
            if inspect.isfunction(method := inspect.getattr_static(value, member, None)):
                found[f"{name}.{member}"] = _parameters(method)
    return found


def attributes():
    """Map each public class to its methods, properties, fields and settings."""
    found = {name: _members(value) for name, value in _exported() if inspect.isclass(value)}
    for name, value in _exported():
        if hasattr(value, "get_params"):  # an estimator keeps each of its parameters as an attribute
            found[name] += inspect.signature(value).parameters
    found["tmle.Study"] = [name for name in dir(study_of(simulate())) if not name.startswith("_")]
    return found


def flags():
    """Map each command to its flags, each with what it takes."""
    found = {}
    for name in PARSERS:
        program, *arguments = name.split()
        with (
            mock.patch.object(
                argparse.ArgumentParser, "parse_args", autospec=True, side_effect=EOFError
            ) as spy,
            contextlib.suppress(EOFError),
        ):
            COMMANDS[program](arguments)
        found |= _flags(name, spy.call_args.args[0])
    return json.loads(json.dumps(found))  # a tuple is recorded as a list


def json_keys():
    """Map each run to the paths of the keys that it prints. It writes files to the current folder."""
    found = {}
    for name, line in RUNS.items():
        program, *arguments = (TRIAL if word == "FILE" else word for word in line.split())
        with contextlib.redirect_stdout(io.StringIO()) as output:
            assert COMMANDS[program]([*arguments, "--json"]) == 0
        found[name] = sorted(set(key_paths(json.loads(output.getvalue()), "")))
    return found


def _exported():
    packages = (superlearner_h, libraries, tmle)
    return [(f"{each.__name__}.{name}", getattr(each, name)) for each in packages for name in each.__all__]


def _members(value):
    """List the public members that we define, and not scikit-learn."""
    ours = [c for c in getattr(value, "__mro__", ()) if not c.__module__.startswith(("sklearn", "builtins"))]
    names = {name for each in ours for name in (*vars(each), *inspect.get_annotations(each))}
    return sorted(name for name in names if not name.startswith("_") and not name.endswith("_request"))


def _parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def _flags(name, parser):
    found = {name: {}}
    for action in parser._actions:
        if isinstance(action.choices, dict):
            for command, inner in action.choices.items():
                found |= _flags(f"{name} {command}", inner)
            continue
        takes = {"nargs": action.nargs, "required": action.required, "choices": action.choices}
        for flag in action.option_strings or [action.dest]:
            found[name][flag] = takes | {"default": action.default}
    return found


def key_paths(value, path):
    if isinstance(value, list):
        for item in value:
            yield from key_paths(item, f"{path}/[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            named_by_data = path.endswith(("/sha256", "/influential"))
            yield (inner := f"{path}/{'*' if named_by_data else key}")
            yield from key_paths(item, inner)
