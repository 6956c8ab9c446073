"""Remember results, in a cache with a capacity or in an attribute."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class BoundedCache(Generic[K, V]):
    """The oldest entries go when the weights exceed the capacity. Reading takes no lock."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._values: dict[K, V] = {}
        self._weights: dict[K, int] = {}
        self._weight = 0
        self._lock = threading.Lock()
        self.get = self._values.get

    def __len__(self) -> int:
        return len(self._values)

    def clear(self) -> None:
        with self._lock:
            self._values.clear()
            self._weights.clear()
            self._weight = 0

    def remove(self, key: K) -> None:
        with self._lock:
            self._values.pop(key, None)
            self._weight -= self._weights.pop(key, 0)

    def put(self, key: K, value: V, weight: int = 1) -> None:
        with self._lock:
            self._weight += weight - self._weights.get(key, 0)
            self._values[key], self._weights[key] = value, weight
            while self._weight > self._capacity:
                oldest = next(iter(self._values))
                del self._values[oldest]
                self._weight -= self._weights.pop(oldest)


class lazy_attribute(Generic[V]):
    """This is `functools.cached_property` without its lock.

    In Python 3.11 all instances share that lock, so a planner that waits would hold up the others.
    """

    def __init__(self, compute: Callable[[Any], V]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> V:
        if instance is None:
            return self  # type: ignore[return-value]
        vars(instance)[self._compute.__name__] = value = self._compute(instance)
        return value
