"""Tell whether a GPU could be used, without importing torch, which takes over a second."""

from __future__ import annotations

import ctypes
import sys
from functools import cache


def may_use_gpu(device: str) -> bool:
    """Tell whether this setting of the `device` option is worth asking torch about."""
    if device != "auto":
        return device != "cpu"
    return "torch" in sys.modules or sys.platform == "darwin" or _has_driver()


@cache
def _has_driver() -> bool:
    for library, start in (
        ("libcuda.so.1", "cuInit"),
        ("nvcuda.dll", "cuInit"),
        ("libamdhip64.so", "hipInit"),
    ):
        try:
            return bool(getattr(ctypes.CDLL(library), start)(0) == 0)
        except OSError:
            continue
    return False
