"""Every step of one training shares its device, random numbers and clock."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cube_duck.model.axis import NetworkShape
from cube_duck.model.description import Recipe
from cube_duck.support.caching import lazy_attribute
from cube_duck.support.gpu import may_use_gpu


class Placement:
    """The device is chosen when a network first needs it, since a started GPU breaks forks."""

    def __init__(self, wanted: str) -> None:
        self.used = "cpu"
        self.notes: tuple[str, ...] = ()
        self._wanted = wanted

    @lazy_attribute
    def device(self) -> str:
        if may_use_gpu(self._wanted):
            from cube_duck.support.devices import choose_device, device_notes

            self.used, self.notes = str(choose_device(self._wanted)), device_notes(self._wanted)
        return self.used


@dataclass(frozen=True)
class TrainingRun:
    placement: Placement
    random: np.random.Generator  # numpy's, so torch's global state is neither used nor changed
    report: Callable[[str], None]  # shows progress, and raises if the user has interrupted
    threads: int = 1
    deadline: float = math.inf
    label: str = ""
    shape: NetworkShape = NetworkShape()  # noqa: RUF009, as it is immutable
    learning_rate: float | None = None  # or else each trainer has its own

    @property
    def device(self) -> str:
        return self.placement.device

    def is_late(self) -> bool:
        return time.monotonic() >= self.deadline

    def step(self, text: str) -> None:
        self.report(f"{self.label}{text}")

    def part(self, label: str, share: float) -> TrainingRun:
        """Return the run of a stage that may use this share of the time that is left."""
        now = time.monotonic()
        deadline = now + share * (self.deadline - now)
        return replace(
            self, deadline=deadline, label=f"{self.label}{label}: " if label else self.label
        )


def start_run(recipe: Recipe, report: Callable[[str], None], threads: int) -> TrainingRun:
    deadline = time.monotonic() + (recipe.max_seconds or math.inf)
    if recipe.device not in ("auto", "cpu"):  # a GPU that was named had better be there
        from cube_duck.support.devices import choose_device

        choose_device(recipe.device)
    usual, random = NetworkShape(), np.random.default_rng(recipe.seed)
    shape = NetworkShape(recipe.depth or usual.depth, recipe.width or usual.width)
    placement = Placement(recipe.device)
    return TrainingRun(
        placement, random, report, threads, deadline, "", shape, recipe.learning_rate
    )
