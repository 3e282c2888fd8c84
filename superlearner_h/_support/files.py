"""Write files whole or not at all."""

import csv
import os
import re
import shutil
import uuid
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from .messages import InputError

if TYPE_CHECKING:
    import pandas as pd


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside `path` and rename, so that a failure leaves the old file as it was."""
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a device or a pipe cannot be replaced
            Path(path).write_bytes(content)
            return
        try:
            with open(scratch, "xb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {os.fspath(path)}: {error.strerror}. Choose another place."
        ) from error


def check_output(path: str | None, *inputs: str | None) -> None:
    """Refuse, before any fitting, an output that cannot be written or would replace an input."""
    if path is None:
        return
    if os.path.isdir(path) or not Path(path).absolute().parent.is_dir():
        raise InputError(f"Cannot write {path}: it must name a file in a folder that exists.")
    if os.path.isfile(path) and any(
        each and os.path.isfile(each) and os.path.samefile(path, each) for each in inputs
    ):
        raise InputError(f"{path} is also an input, and would be overwritten. Choose another name.")


def as_csv(table: "pd.DataFrame") -> str:
    """Write a table in which no text cell can act as a spreadsheet formula."""
    lines: list[str] = []
    # The writer quotes a cell only for the characters that end its own lines, so it must be given both.
    writer = csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n")
    writer.writerows(
        [_inert(cell) for cell in row] for row in [table.columns, *table.itertuples(index=False, name=None)]
    )
    return "".join(f"{line[:-2]}\n" for line in lines)


def _inert(cell: Any) -> Any:
    if (
        isinstance(cell, str)
        and re.match(r"\s*[=+\-@]|[\t\r]", cell)
        and not re.fullmatch(r"-\d+(\.\d+)?", cell)
    ):
        return f"'{cell}"
    return cell
