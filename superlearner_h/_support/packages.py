"""Other packages: their versions, what they publish, and late imports that keep `--help` instant."""

import importlib
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

_PACKAGES = [
    "superlearner-h",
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
        return getattr(importlib.import_module(f"{package}.{homes[name]}"), name)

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


def versions() -> dict[str, str]:
    """Return the installed versions of the packages that results depend on."""
    from importlib.metadata import PackageNotFoundError, version

    found = {}
    for package in _PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "absent"
    return found
