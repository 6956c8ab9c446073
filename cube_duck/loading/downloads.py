"""Fetch a file once, into a cache that never holds part of one."""

from __future__ import annotations

import codecs
import hashlib
import http.client
import os
import tempfile
import time
import urllib.error
import urllib.request
import zipfile
from pathlib import Path, PurePosixPath
from urllib.parse import urlsplit

from cube_duck.errors import LoadError
from cube_duck.support.display import status_line

TIMEOUT_SECONDS = 30.0
RETRY_PAUSES = (1.0, 4.0)
_BLOCK = 1 << 18
_PASSING_STATUSES = (408, 429)


def cache_folder() -> Path:
    shared = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("CUBE_DUCK_CACHE") or Path(shared) / "cube-duck")


def file_name(url: str) -> str:
    return PurePosixPath(urlsplit(url).path).name


def cached_path(url: str) -> Path:
    return cache_folder() / hashlib.sha256(url.encode()).hexdigest()[:16] / file_name(url)


def download(url: str) -> Path:
    target, pauses = cached_path(url), list(RETRY_PAUSES)
    while not target.is_file():
        try:
            _fetch(url, target)
        except (OSError, http.client.HTTPException, ValueError) as error:
            status = error.code if isinstance(error, urllib.error.HTTPError) else 500
            if not pauses or (status < 500 and status not in _PASSING_STATUSES):
                raise LoadError(
                    f"Cannot download {url}: {getattr(error, 'reason', error)}. "
                    "Fetch it another way, and pass --from."
                ) from error
            time.sleep(pauses.pop(0))
    return target


def _fetch(url: str, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with (
        urllib.request.urlopen(url, timeout=TIMEOUT_SECONDS) as response,
        tempfile.TemporaryDirectory(dir=target.parent) as folder,
        status_line() as show,
    ):
        partial, size = Path(folder) / "partial", int(response.headers.get("Content-Length", 0))
        with partial.open("wb") as sink:
            while block := response.read(_BLOCK):
                sink.write(block)
                total = f" of {size / 1e6:.1f}" if size else ""
                show(f"Downloading {target.name}: {sink.tell() / 1e6:.1f}{total} MB")
        if partial.stat().st_size < size:
            raise ConnectionError("the connection closed before the end of the file")
        _require_data(url, partial)
        partial.replace(target)


def _require_data(url: str, path: Path) -> None:
    with path.open("rb") as file:
        head = file.read(1_024).removeprefix(codecs.BOM_UTF8).lstrip()
    is_broken = file_name(url).endswith(".zip") and not zipfile.is_zipfile(path)
    if not head or head.startswith(b"<") or is_broken:
        raise LoadError(
            f"Cannot download {url}: the answer is not that file, but perhaps a sign-in page. "
            "Fetch it another way, and pass --from."
        )
