"""What every step of one training shares: its device, random numbers and clock."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from cube_duck.model.description import Recipe
from cube_duck.tensors.device import choose_device, device_notes


@dataclass(frozen=True)
class Run:
    device: torch.device
    random: np.random.Generator  # numpy's, so torch's global state is neither used nor changed
    report: Callable[[str], None]  # shows progress, and raises if the user has interrupted
    deadline: float = math.inf
    label: str = ""
    notes: tuple[str, ...] = ()

    def is_late(self) -> bool:
        return time.monotonic() >= self.deadline

    def step(self, text: str) -> None:
        self.report(f"{self.label}{text}")

    def part(self, label: str, share: float) -> Run:
        """The run of a stage that may use this share of the time that is left."""
        now = time.monotonic()
        deadline = now + share * (self.deadline - now)
        return replace(
            self, deadline=deadline, label=f"{self.label}{label}: " if label else self.label
        )


def start_run(recipe: Recipe, report: Callable[[str], None]) -> Run:
    deadline = time.monotonic() + (recipe.max_seconds or math.inf)
    device, random = choose_device(recipe.device), np.random.default_rng(recipe.seed)
    return Run(device, random, report, deadline, notes=device_notes(recipe.device))
