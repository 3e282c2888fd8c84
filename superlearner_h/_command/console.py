"""What a command prints: how its input was read, JSON, warnings and errors."""

import errno
import json
import os
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from superlearner_h._support import (
    InputError,
    MissingExtraError,
    bullets,
    grouped_by_value,
    paragraph,
    printable,
)

if TYPE_CHECKING:
    import pandas as pd

_UNWRITABLE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.EBADF)


def describe_input(frame: "pd.DataFrame") -> str:
    """Say how each column was read."""
    attrs = frame.attrs
    heading = paragraph(f"Read {attrs.get('rows', len(frame)):,} rows from {' and '.join(attrs['sha256'])}")
    return f"{heading}\n{bullets([*grouped_by_value(attrs['columns']), *attrs['notes'], *attrs['warnings']])}"


def reading_of(frame: "pd.DataFrame") -> dict[str, Any]:
    """Say the same for JSON."""
    return {
        "rows": frame.attrs.get("rows", len(frame)),
        **{key: frame.attrs[key] for key in ("columns", "notes", "warnings", "sha256")},
    }


def print_json(content: dict[str, Any], frame: "pd.DataFrame") -> None:
    """Print a result, with how its input was read."""
    from superlearner_h._support import plain

    print(json.dumps(plain(content | {"input": reading_of(frame)}), indent=2, allow_nan=False))


def run_command(program: str, action: Callable[[], None]) -> int:
    """Run a command. Bad input gives status 2 and one message; warnings go to standard error."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            is_data = stream is sys.stdout and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if is_data else None, errors="backslashreplace")
    printed = set()

    def show(message: object, *_: Any, **__: Any) -> None:
        if str(message) not in printed:  # the reader and the study can find the same fault
            printed.add(str(message))
            print(f"{program}: warning: {printable(message)}", file=sys.stderr)

    with warnings.catch_warnings():
        # Warnings are part of the output, whatever PYTHONWARNINGS says.
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = show
        try:
            action()
            sys.stdout.flush()
        except (InputError, MissingExtraError) as error:
            print(f"{program}: error: {printable(error)}", file=sys.stderr)
            return 2
        except MemoryError:
            print(
                f"{program}: error: Out of memory. Use fewer covariates or rows, or --library glm.",
                file=sys.stderr,
            )
            return 2
        except KeyboardInterrupt:
            print(f"{program}: interrupted", file=sys.stderr)
            return 130
        except BrokenPipeError:
            _discard_output()
            return 141
        except OSError as error:
            if error.errno not in _UNWRITABLE:
                raise
            _discard_output()
            print(
                f"{program}: error: Cannot write the output: {error.strerror}. Send it elsewhere.",
                file=sys.stderr,
            )
            return 2
    return 0


def _discard_output() -> None:
    """Python would otherwise try to write the rest as it exits."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
