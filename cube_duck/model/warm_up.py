"""Have the kernel compiled on another core, while a first training compiles its own loops."""

from __future__ import annotations

from contextlib import AbstractContextManager

import numpy as np

from cube_duck.model import kernel
from cube_duck.model.counts import Counts, Group
from cube_duck.model.layout import LazyLayout
from cube_duck.model.mixture import Mixture
from cube_duck.support.compiling import compiled_aside


def compiling_the_kernel() -> AbstractContextManager[None]:
    return compiled_aside(kernel.estimate, use_the_kernel)


def use_the_kernel() -> None:
    """Use the kernel on a model of one row, whose arrays have the types that most models' have."""
    group = Group((0,), (np.arange(2),), Counts.of_dense(np.ones((1, 1), np.int64)))
    layout = LazyLayout(Mixture(np.ones(1)), [group], {}).arrays
    kernel.EntryPoints(layout).estimate(np.empty(0), np.empty(0))
