"""Late imports, which keep `--help` instant and heavy packages optional."""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def exports(package: str, homes: dict[str, str]) -> Callable[[str], Any]:
    """Return a module `__getattr__` that imports each name from its home on first use."""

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
