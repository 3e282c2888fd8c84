"""Write values as the Python that makes them, whole, which their own `repr` may not be."""

import datetime
import inspect
import math
import sys
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

_SHORT = 100
_NAMED_BY_TEXT = ("Period", "Interval", "datetime64")


class Script:
    """Collects the imports that the written values need."""

    def __init__(self) -> None:
        self._names: dict[str, set[str]] = {}

    @property
    def imports(self) -> list[str]:
        """The lines that bring in the names used."""
        return [
            f"from {module} import {', '.join(sorted(names))}"
            for module, names in sorted(self._names.items())
        ]

    def call(self, module: str, name: str, arguments: Mapping[str, Any]) -> str:
        """Write a call with keywords."""
        self._import(module, name)
        return f"{name}({', '.join(f'{key}={self.value(each)}' for key, each in arguments.items())})"

    def value(self, value: Any) -> str:
        """Write a value. A long array holds data, and is left to the reader as `...`."""
        if inspect.isclass(value) or inspect.isroutine(value) or type(value).__name__ == "ufunc":
            self._import(_public_module(value), value.__name__)
            return str(value.__name__) if value.__name__.isidentifier() else "..."
        if isinstance(value, Mapping):
            return (
                "{" + ", ".join(f"{self.value(key)}: {self.value(each)}" for key, each in value.items()) + "}"
            )
        if isinstance(value, tuple):
            return f"({', '.join(map(self.value, value))}{',' * (len(value) == 1)})"
        if isinstance(value, list) or type(value).__name__ == "Index":
            return f"[{', '.join(map(self.value, value))}]"
        if getattr(value, "shape", ()):
            return (
                self.value(list(value))
                if value.ndim == 1 and (len(value) <= _SHORT or _are_names(value))
                else "..."
            )
        if isinstance(value, datetime.date | datetime.timedelta) or type(value).__name__ in _NAMED_BY_TEXT:
            return repr(str(value))
        if hasattr(value, "item"):
            return self.value(value.item())
        if isinstance(value, float) and not math.isfinite(value):
            return f"float('{value}')"
        if (arguments := _arguments(value)) is not None:
            return self.call(_public_module(type(value)), type(value).__name__, arguments)
        return "..." if repr(value).startswith("<") else repr(value)

    def _import(self, module: str, name: str) -> None:
        if module not in ("builtins", "__main__") and name.isidentifier():
            self._names.setdefault(module, set()).add(name)


def _are_names(values: Any) -> bool:
    """Tell a list of columns from a value for each row."""
    return all(isinstance(each, str) for each in values) and len(set(values)) == len(values)


def _arguments(value: Any) -> dict[str, Any] | None:
    """Return the arguments that differ from their defaults, of a learner, a splitter or a record."""
    parameters = inspect.signature(type(value).__init__).parameters
    if hasattr(value, "get_params"):
        given = value.get_params(deep=False)
        given = {name: given[name] for name in (*parameters, *given) if name in given}
    elif is_dataclass(value):
        given = {each.name: getattr(value, each.name) for each in fields(value) if each.init}
    elif hasattr(value, "get_n_splits"):
        given = {name: getattr(value, name) for name in parameters if hasattr(value, name)}
    else:
        return None
    defaults = {name: parameters[name].default if name in parameters else None for name in given}
    return {
        name: each
        for name, each in given.items()
        if type(each) is not type(defaults[name]) or repr(each) != repr(defaults[name])
    }


def _public_module(thing: Any) -> str:
    """Find the shortest path by which a class or a function is imported."""
    parts = (getattr(thing, "__module__", None) or "numpy").split(".")
    paths = (".".join(parts[:end]) for end in range(1, len(parts) + 1))
    return next(
        (path for path in paths if getattr(sys.modules.get(path), thing.__name__, None) is thing), "builtins"
    )
