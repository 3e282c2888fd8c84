"""The version of a build, from git. Hatchling calls this, except in an sdist, which states its own."""

import sys
from pathlib import Path

from dunamai import Version

SERIES = "0.2"
ROOT = Path(__file__).resolve().parent


def version() -> str:
    """Return the series, the commit's date in UTC and its hash: `0.2.20270101+g1a3f6cd`.

    Tags and counts of commits play no part, since a shallow clone or an archive lacks them.
    """
    try:
        source = _source()
    except RuntimeError as error:
        print(f"The version cannot name a commit: {error}", file=sys.stderr)
        return f"{SERIES}+unknown"
    edited = ".dirty" if source.dirty else ""
    return f"{SERIES}.{source.timestamp:%Y%m%d}+g{source.commit}{edited}"


def _source() -> Version:
    """Read a clone or an archive. Git would take a plain copy for part of any repository around it."""
    archival = ROOT / ".git_archival.json"
    is_archive = archival.is_file() and "$Format:" not in archival.read_text("utf-8")
    if not is_archive and not (ROOT / ".git").exists():
        raise RuntimeError("This is neither a clone nor an archive made by git")
    source = Version.from_git(path=ROOT, full_commit=True, commit_length=7, ignore_untracked=True)
    if source.commit is None:
        raise RuntimeError("The repository has no commits")
    return source
