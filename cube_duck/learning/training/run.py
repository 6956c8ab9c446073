"""Every step of one training shares its device, random numbers and clock."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cube_duck.model.description import Recipe
from cube_duck.support.gpu import may_use_gpu


@dataclass(frozen=True)
class TrainingRun:
    device: str
    random: np.random.Generator  # numpy's, so torch's global state is neither used nor changed
    report: Callable[[str], None]  # shows progress, and raises if the user has interrupted
    threads: int = 1
    deadline: float = math.inf
    label: str = ""
    notes: tuple[str, ...] = ()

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
    run = TrainingRun("cpu", np.random.default_rng(recipe.seed), report, threads, deadline)
    if not may_use_gpu(recipe.device):
        return run
    from cube_duck.support.devices import choose_device, device_notes

    return replace(run, device=str(choose_device(recipe.device)), notes=device_notes(recipe.device))
