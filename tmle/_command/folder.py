"""Write a plan's output folder, whole or not at all."""

import json
import os
import shutil
import tempfile
from pathlib import Path

from superlearner_h._support import InputError

RESULTS = "results.json"


def check_folder(out: str | os.PathLike[str]) -> None:
    """Refuse, before any fitting, a place that cannot be a folder to write in."""
    existing = next(
        each for each in (Path(out).absolute(), *Path(out).absolute().parents) if os.path.lexists(each)
    )
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InputError(
            f"Cannot write in {os.fspath(out)}: {existing} is not a folder that you may write in."
        )
    taken = {RESULTS, "report.html", "outcomes.csv", "baseline.csv", "flow.csv", "effects.csv"}
    _check_free(Path(out), taken, _earlier_files(Path(out)))


def _earlier_files(folder: Path) -> set[str]:
    """Name the files that an earlier run wrote there."""
    try:
        earlier = json.loads((folder / RESULTS).read_bytes())
        names = set(earlier["files"]) if "plan_sha256" in earlier else set()
        return {each.name for each in folder.iterdir() if each.name in names and each.is_file()}
    except (OSError, ValueError, TypeError, KeyError):
        return set()


def _check_free(folder: Path, names: set[str], earlier: set[str]) -> None:
    for name in sorted(name for name in names - earlier if os.path.lexists(folder / name)):
        raise InputError(
            f"{folder / name} is not from an earlier run, and would be overwritten. Choose another folder."
        )


def write_folder(out: str | os.PathLike[str], files: dict[str, bytes]) -> None:
    """Write the files aside, and then move them in. They replace an earlier run's, and no others."""
    folder = Path(os.path.realpath(out))
    earlier, moved = _earlier_files(folder), list[tuple[Path, Path]]()
    _check_free(folder, set(files), earlier)
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".htmle-", dir=folder if folder.is_dir() else folder.parent))
        try:
            (new := scratch / "new").mkdir()
            for name, content in files.items():
                (new / name).write_bytes(content)
            moves = [(folder / name, scratch / name) for name in earlier] + [
                (new / name, folder / name) for name in files
            ]
            for source, target in moves if folder.is_dir() else [(new, folder)]:
                os.replace(source, target)
                moved.append((source, target))
        except BaseException:
            for source, target in reversed(moved):
                os.replace(target, source)
            shutil.rmtree(scratch)
            raise
        shutil.rmtree(scratch)
    except OSError as error:
        raise InputError(
            f"Cannot write in {os.fspath(out)}: {error.strerror}. Choose another folder."
        ) from error
