"""Unpack zip and gzip files, never outside a given folder."""

from __future__ import annotations

import gzip
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import IO

from cube_duck.errors import LoadError, first_line

ARCHIVES = (".gz", ".zip")
_DEEPEST = 3


def unpacked(path: Path, scratch: Path, depth: int = 0) -> Iterator[Path]:
    """Yield the file itself, or all that it holds, archives within archives included."""
    if path.suffix.lower() not in ARCHIVES:
        yield path
        return
    if depth >= _DEEPEST:
        raise LoadError(f"{path.name} is nested in over {_DEEPEST} archives. Unpack it first.")
    try:
        files = _unzip(path, scratch) if path.suffix.lower() == ".zip" else _gunzip(path, scratch)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise LoadError(f"Cannot unpack {path.name}: {first_line(error)}.") from error
    for file in files:
        yield from unpacked(file, scratch, depth + 1)


def scratch_file(scratch: Path, name: str) -> Path:
    return Path(tempfile.mkdtemp(dir=scratch)) / name


def _unzip(path: Path, scratch: Path) -> list[Path]:
    files = []
    with zipfile.ZipFile(path) as archive:
        for member in sorted(archive.infolist(), key=lambda member: member.filename):
            # Only the last part of a name is used, so `../` and absolute paths lead nowhere.
            name = PureWindowsPath(member.filename).name
            if name and not member.is_dir() and not name.startswith("."):
                with archive.open(member) as source:
                    files.append(_copy(source, scratch_file(scratch, name)))
    return files


def _gunzip(path: Path, scratch: Path) -> list[Path]:
    with gzip.open(path) as source:
        return [_copy(source, scratch_file(scratch, path.stem))]


def _copy(source: IO[bytes] | gzip.GzipFile, target: Path) -> Path:
    with target.open("wb") as sink:
        shutil.copyfileobj(source, sink)
    return target
