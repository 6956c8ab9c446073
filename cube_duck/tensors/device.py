"""Choosing a device, and living within its memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import torch

from cube_duck.errors import DeviceError

T = TypeVar("T")

_SMALLEST_CHUNK = 64


def choose_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    device = torch.device(name)
    counts = {"cpu": lambda: 1, "cuda": torch.cuda.device_count, "mps": torch.mps.device_count}
    present = counts[device.type]()
    if (device.index or 0) >= present:
        raise DeviceError(
            f"No GPU {name!r} is available: torch sees {present} {device.type} device(s). "
            "Use device 'cpu' or 'auto', or install a torch build for your GPU."
        )
    return device


@contextmanager
def without_denormals() -> Iterator[None]:
    """Vanishing masses would slow the CPU tenfold. The mode is the thread's, and reaches DuckDB."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


def floats(array: np.ndarray, device: torch.device) -> torch.Tensor:
    return torch.tensor(array, dtype=torch.float32, device=device)


def indexes(array: np.ndarray, device: torch.device) -> torch.Tensor:
    return torch.tensor(array, dtype=torch.int64, device=device)


def to_numpy(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def with_smaller_chunks(work: Callable[[int], T], chunk_rows: int) -> T:
    """Call `work(chunk_rows)`, and again with smaller chunks while the device is out of memory."""
    while True:
        try:
            return work(chunk_rows)
        except RuntimeError as error:
            # MPS raises a plain RuntimeError, so the type alone does not tell.
            if not isinstance(error, torch.OutOfMemoryError) and "out of memory" not in str(error):
                raise
            if chunk_rows <= _SMALLEST_CHUNK:
                raise DeviceError(
                    f"The GPU ran out of memory, even with chunks of {chunk_rows} rows. "
                    "Use fewer components or columns, or device 'cpu'."
                ) from error
        chunk_rows = max(chunk_rows // 4, _SMALLEST_CHUNK)
        torch.cuda.empty_cache()
