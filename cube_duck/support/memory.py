"""Give the memory of large temporary arrays back to the system."""

from __future__ import annotations

import ctypes
import sys

# glibc keeps freed memory for itself, several times as much as a loaded model takes.
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed_memory() -> None:
    if _trim:
        _trim(0)
    if pyarrow := sys.modules.get("pyarrow"):
        pyarrow.default_memory_pool().release_unused()
