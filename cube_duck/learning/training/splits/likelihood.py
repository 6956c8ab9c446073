"""Make the later splits, which raise the likelihood: in a component, groups become independent.

Each leaf has a best split, and those of most merit are made first. So stopping early, or
undoing the latest splits, gives a smaller model of the same rows.
"""

from __future__ import annotations

import numpy as np

from cube_duck.learning.training.run import TrainingRun
from cube_duck.learning.training.splits.likelihood_loops import BestSplits, SplitSample, find_splits
from cube_duck.learning.training.splits.tree import GrowingTree
from cube_duck.model.splits import SLANTED
from cube_duck.support.threads import Threads

_LEAVES_DESPITE_DEADLINE = 64
_ROUND_SHARE = 8  # one leaf in so many is split in each round


def raise_likelihood(
    tree: GrowingTree, rows: SplitSample, most_leaves: int, run: TrainingRun
) -> None:
    best = BestSplits(
        np.zeros(most_leaves),
        np.zeros(most_leaves, np.int64),
        np.zeros((most_leaves, rows.points.shape[1]), np.int16),
        np.zeros(most_leaves, np.float32),
    )

    def search(leaves: np.ndarray) -> None:
        find_splits(rows, tree.order, tree.runs, leaves, tree.sides, best)

    waiting = np.arange(len(tree))
    with Threads(run.threads, "cube-duck-split") as pool:
        while len(tree) < most_leaves and (
            len(tree) < _LEAVES_DESPITE_DEADLINE or not run.is_late()
        ):
            run.step(f"component {len(tree):,}")
            by_size = waiting[np.argsort(-np.diff(tree.runs[waiting])[:, 0])]
            shares = [by_size[n :: 2 * run.threads].copy() for n in range(2 * run.threads)]
            list(pool.map(search, filter(len, shares)))
            merits = best.merits[: len(tree)]
            count = min(most_leaves - len(tree), len(tree) // _ROUND_SHARE + 1)
            chosen = np.argsort(-merits, kind="stable")[:count]
            if not len(chosen := chosen[merits[chosen] > 0]):
                break
            slopes = best.slopes[chosen] * (best.columns[chosen, None] == SLANTED)
            tree.split(chosen, best.columns[chosen], slopes, best.thresholds[chosen])
            waiting = np.append(chosen, np.arange(len(tree) - len(chosen), len(tree)))
