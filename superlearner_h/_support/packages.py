"""Packages: their versions, what they publish, and late imports that keep `--help` instant."""

import importlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from .messages import OUR_PACKAGES, InputError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

_PACKAGES = [
    "numpy",
    "scipy",
    "pandas",
    "scikit-learn",
    "xgboost",
    "pygam",
    "cvxpy",
    "skops",
]


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def exports(package: str, modules: dict[str, list[str]]) -> Callable[[str], Any]:
    """Return a package's `__getattr__`, which imports each of the `modules` when one of its names is used."""
    homes = {name: module for module, names in modules.items() for name in names}

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        try:
            return getattr(importlib.import_module(f"{package}.{homes[name]}"), name)
        except ImportError:
            check_not_hidden("libraries")
            raise

    return find


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional module, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which is in the {extra!r} extra. "
            f'In your clone of superlearner-h, run: pip install ".[{extra}]"'
        ) from error


@cache
def published(group: str) -> dict[str, "EntryPoint"]:
    """Return what installed packages publish under an entry-point group."""
    from importlib.metadata import entry_points

    return {entry.name: entry for entry in entry_points(group=group)}


@cache
def own_version() -> str:
    """Return the version that the build wrote beside this code. Installed metadata may be another copy's."""
    try:
        return (Path(__file__).parents[1] / "version.txt").read_text("utf-8").strip()
    except FileNotFoundError:
        return "0+unknown"


def versions() -> dict[str, str]:
    """Return the installed versions of the packages that results depend on."""
    from importlib.metadata import PackageNotFoundError, version

    found = {"superlearner-h": own_version()} | dict.fromkeys(_PACKAGES, "absent")
    for package in _PACKAGES:
        for name in (f"{package}-cpu", package) if package == "xgboost" else (package,):
            with suppress(PackageNotFoundError):
                found[package] = version(name)
    return found


def load_published(entry: "EntryPoint") -> Any:
    """Import what an entry point names."""
    check_not_hidden(entry.module.partition(".")[0])
    return entry.load()


def check_not_hidden(package: str) -> None:
    """Refuse to go on if Python would import a user's file in place of one of our packages."""
    from importlib.util import find_spec

    if package in OUR_PACKAGES and (spec := find_spec(package)) is not None:
        folders = spec.submodule_search_locations or []
        if not any(Path(folder, "py.typed").is_file() for folder in folders):
            raise InputError(
                f"Python finds {spec.origin} in place of superlearner-h's package {package!r}. Rename that "
                "file or its folder."
            )
