"""Read and write the arrays under one path, with their types and shapes checked."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cube_duck.storage.arrays import Arrays
from cube_duck.storage.packing import narrowest


class Folder:
    """A folder holds named arrays. Reading one of another kind raises ValueError or KeyError."""

    def __init__(self, arrays: Arrays, prefix: str = "") -> None:
        self._arrays = arrays
        self._prefix = prefix

    def __truediv__(self, name: str | int) -> Folder:
        return Folder(self._arrays, f"{self._prefix}{name}/")

    def __contains__(self, name: str) -> bool:
        return self._prefix + name in self._arrays

    def numbered(self, name: str, marker: str) -> Iterator[Folder]:
        """Return the folders name/0, name/1, ... for as long as they hold the array `marker`."""
        number = 0
        while marker in (folder := self / name / number):
            yield folder
            number += 1

    def put_integers(self, name: str, values: Any) -> None:
        """Store integers in the narrowest type that holds them."""
        array = np.array(values, dtype=np.int64, ndmin=1)
        self._arrays[self._prefix + name] = array.astype(narrowest(array))

    def put_reals(self, name: str, values: Any) -> None:
        array = np.array(values, ndmin=1)
        self._arrays[self._prefix + name] = (
            array if array.dtype == np.float32 else array.astype(float)
        )

    def put_texts(self, name: str, values: Sequence[str]) -> None:
        self._arrays[self._prefix + name] = np.array(values, dtype=object)

    def integers(self, name: str, *shape: int | None, below: int = 0, least: int = 0) -> np.ndarray:
        """Read an array of integers. None in the shape stands for any size."""
        return self.narrow(name, *shape, below=below, least=least).astype(np.int64)

    def narrow(self, name: str, *shape: int | None, below: int = 0, least: int = 0) -> np.ndarray:
        """Read integers in the type in which they are stored."""
        array = self._get(name, "i", shape)
        if array.size and (int(array.min()) < least or 0 < below <= int(array.max())):
            raise ValueError(f"array {self._prefix}{name} is out of range")
        return array

    def integer(self, name: str, below: int = 0) -> int:
        return int(self.integers(name, 1, below=below)[0])

    def reals(self, name: str, *shape: int | None, least: float = 0.0) -> np.ndarray:
        array = self._get(name, "f", shape)
        if not (np.isfinite(array) & (array >= least)).all():
            raise ValueError(f"array {self._prefix}{name} is out of range")
        return array

    def texts(self, name: str, size: int | None = None) -> list[str]:
        texts: list[str] = self._get(name, "O", (size,)).tolist()
        return texts

    def _get(self, name: str, kind: str, shape: Sequence[int | None]) -> np.ndarray:
        array = self._arrays[self._prefix + name]
        sizes = zip(shape, array.shape, strict=False)
        fits = array.ndim == len(shape) and all(size in (None, actual) for size, actual in sizes)
        if array.dtype.kind != kind or not fits:
            raise ValueError(f"array {self._prefix}{name} has the wrong type or shape")
        return array


def require(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(problem)
