"""Bring what an earlier release saved up to date."""

import importlib
import io
import json
import zipfile
from typing import Any

from superlearner_h._support import MAX_UNPACKED_BYTES, published

_PRIVATE = ("superlearner_h._", "libraries._")
_FOLDERS = ("superlearner_h._data", "superlearner_h._ensemble", "superlearner_h._estimator")


def relocated(content: bytes) -> bytes:
    """Point a skops file at where our classes and functions live today.

    skops records the private module that defines each, such as that of a `GLM` inside a search.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as old:
        if sum(member.file_size for member in old.infolist()) > MAX_UNPACKED_BYTES:
            raise ValueError("a member is too large")
        schema = json.loads(old.read("schema.json"), object_hook=_relocate)
        stream = io.BytesIO()
        with zipfile.ZipFile(stream, "w") as new:
            for name in old.namelist():
                new.writestr(name, json.dumps(schema) if name == "schema.json" else old.read(name))
    return stream.getvalue()


def _relocate(node: dict[str, Any]) -> dict[str, Any]:
    module, name = node.get("__module__"), node.get("__class__")
    if isinstance(module, str) and module.startswith(_PRIVATE) and (found := _find(str(name))) is not None:
        return node | {"__module__": found.__module__, "__class__": found.__name__}
    return node


def _find(name: str) -> Any:
    for folder in map(importlib.import_module, _FOLDERS):
        if name in folder.__all__:
            return getattr(folder, name)
    entry = (published("superlearner_h.libraries") | published("superlearner_h.learners")).get(name)
    return None if entry is None else entry.load()
