"""Support: messages, text, JSON, atomic files, late imports, drawing and workers.

The commands import this before they parse their flags, so the parts that need NumPy load on first use.
"""

from typing import TYPE_CHECKING

from .drawing import (
    BLUE,
    GRAY,
    GREEN,
    ORANGE,
    height_for,
    intervals,
    label_rows,
    legend_above,
    prepare,
    shortened,
)
from .files import as_csv, check_output, write_atomically
from .limits import (
    MAX_CATEGORIES,
    MAX_ENCODED_CELLS,
    MAX_ENCODED_COLUMNS,
    MAX_FILE_CELLS,
    MAX_FILE_COLUMNS,
    MAX_ROWS,
    MAX_SHEET_CELLS,
    MAX_UNPACKED_BYTES,
)
from .messages import (
    OUR_PACKAGES,
    InputError,
    check_choice,
    check_count,
    check_probability,
    counted,
    listed,
    shown,
    unknown_column,
    warn,
    warnings_about,
)
from .names import as_names, folded, label, row_name
from .packages import MissingExtraError, exports, load_published, own_version, published, require, versions
from .script import Script
from .text import (
    bullets,
    columns,
    from_to,
    grouped_by_value,
    joined,
    number,
    p_phrase,
    p_value,
    paragraph,
    printable,
)

if TYPE_CHECKING:
    from .isolation import collected_warnings, no_inner_workers, single_threaded
    from .json import nested, plain
    from .workers import kept_threads, run_tasks
else:
    __getattr__ = exports(
        __name__,
        {
            "isolation": ["collected_warnings", "no_inner_workers", "single_threaded"],
            "json": ["nested", "plain"],
            "workers": ["kept_threads", "run_tasks"],
        },
    )
from .limits import MAX_CLASSES

__all__ = [
    "BLUE",
    "GRAY",
    "GREEN",
    "MAX_CATEGORIES",
    "MAX_CLASSES",
    "MAX_ENCODED_CELLS",
    "MAX_ENCODED_COLUMNS",
    "MAX_FILE_CELLS",
    "MAX_FILE_COLUMNS",
    "MAX_ROWS",
    "MAX_SHEET_CELLS",
    "MAX_UNPACKED_BYTES",
    "ORANGE",
    "OUR_PACKAGES",
    "InputError",
    "MissingExtraError",
    "Script",
    "as_csv",
    "as_names",
    "bullets",
    "check_choice",
    "check_count",
    "check_output",
    "check_probability",
    "collected_warnings",
    "columns",
    "counted",
    "exports",
    "folded",
    "from_to",
    "grouped_by_value",
    "height_for",
    "intervals",
    "joined",
    "kept_threads",
    "label",
    "label_rows",
    "legend_above",
    "listed",
    "load_published",
    "nested",
    "no_inner_workers",
    "number",
    "own_version",
    "p_phrase",
    "p_value",
    "paragraph",
    "plain",
    "prepare",
    "printable",
    "published",
    "require",
    "row_name",
    "run_tasks",
    "shortened",
    "shown",
    "single_threaded",
    "unknown_column",
    "versions",
    "warn",
    "warnings_about",
    "write_atomically",
]
