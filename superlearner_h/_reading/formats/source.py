"""Get a file's bytes, unpacked, within the limits on size."""

import bz2
import gzip
import hashlib
import io
import lzma
import os
import sys
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from superlearner_h._support import (
    MAX_FILE_CELLS,
    MAX_FILE_COLUMNS,
    MAX_ROWS,
    MAX_UNPACKED_BYTES,
    InputError,
    listed,
)

_CHUNK = 1 << 22
_PACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}


@dataclass(frozen=True)
class Source:
    """A file's unpacked content, and the checksum of the file as it was given."""

    name: str
    suffix: str
    content: bytes
    sha256: str


def open_source(file: str | os.PathLike[str] | IO[bytes] | Source) -> Source:
    """Read a path, an open binary file, or standard input for `"-"`."""
    if isinstance(file, Source):
        return file
    if isinstance(file, str | os.PathLike) and file != "-":
        name = os.fspath(file)
        try:
            check_bytes(name, os.stat(name).st_size)
            with open(name, "rb") as stream:
                packed = _read_within_limit(name, stream)
        except OSError as error:
            raise InputError(f"Cannot read {name}: {error.strerror}. Check the path.") from error
    else:
        name = "standard input" if isinstance(file, str) else str(getattr(file, "name", "the stream"))
        packed = _read_within_limit(name, sys.stdin.buffer if isinstance(file, str | os.PathLike) else file)
    suffixes = [
        suffix for suffix in Path(name.lower()).suffixes if suffix not in (".gz", ".bz2", ".xz", ".zip")
    ]
    try:
        content = _unpack(name, packed)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"{name} is damaged or cut short ({error}). Save or copy it again.") from error
    if not content.strip():
        raise InputError(f"{name} is empty. Check that it was saved.")
    return Source(name, suffixes[-1] if suffixes else "", content, hashlib.sha256(packed).hexdigest())


def _read_within_limit(name: str, stream: IO[Any]) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(_CHUNK):
        chunks.append(chunk.encode() if isinstance(chunk, str) else chunk)
        size += len(chunk)
        check_bytes(name, size)
    return b"".join(chunks)


def _unpack(name: str, packed: bytes) -> bytes:
    for magic, opener in _PACKERS.items():
        if packed.startswith(magic):
            size = 0
            with opener(io.BytesIO(packed)) as stream:  # measure first, so that a bomb takes no memory
                while chunk := stream.read(_CHUNK):
                    size += len(chunk)
                    check_bytes(name, size)
                stream.seek(0)
                return bytes(stream.read())
    if packed.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(packed)) as archive:
            check_bytes(name, sum(member.file_size for member in archive.infolist()))
            members = [m for m in archive.namelist() if not m.endswith("/") and not m.startswith("__MACOSX")]
            if len(members) == 1:
                with archive.open(members[0]) as member:
                    return _read_within_limit(name, member)
            if not any(member.startswith("xl/") or member == "content.xml" for member in members):
                raise InputError(f"{name} is an archive of {listed(members)}. Unpack it, and name one file.")
    return packed


def check_bytes(name: str, size: int) -> None:
    """Refuse a file that is too large once unpacked."""
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{name} is past the limit of {MAX_UNPACKED_BYTES / 1024**3:g} GiB unpacked. Save only the "
            "columns that you need."
        )


def check_shape(name: str, rows: int, columns: int, most_cells: int = MAX_FILE_CELLS) -> None:
    """Refuse a table that is too large."""
    for count, limit, noun in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_FILE_COLUMNS, "columns"),
        (rows * columns, most_cells, "cells"),
    ):
        if count > limit:
            raise InputError(
                f"{name} has {count:,} {noun}, past the limit of {limit:,}. Save only the part that you need."
            )
