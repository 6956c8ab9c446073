"""Choose the tree of CUBE-d's mixings, and give each of its nodes components to start from.

The columns that share most information meet first, as in the adaptive coupling of Gilboa, Pakman
and Vatter (2021). Each node then divides the rows so that its children are nearly independent.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cube_duck.learning.training.run import TrainingRun
from cube_duck.learning.training.splits.likelihood import raise_likelihood
from cube_duck.learning.training.splits.likelihood_loops import SplitSample
from cube_duck.learning.training.splits.tree import GrowingTree
from cube_duck.model.counts import tally
from cube_duck.model.mixture import ROOT

_LEAST_SHARED = 0.5  # nats; the root's components can hold a weaker dependence
_ROOT_COLUMN_WEIGHT = 0.4  # no query filters on those columns
_COMPARED_CELLS = 32
_COMPARED_ROWS = 20_000

_Subtree = tuple["_Subtree", "_Subtree"] | int


class MixingTree(NamedTuple):
    nodes: list[int]  # of each column
    parents: list[int]  # of each branch
    labels: list[np.ndarray]  # for each node, every row's component


def starting_tree(
    levels: np.ndarray, at_root: int, components: int, run: TrainingRun
) -> MixingTree:
    """Take each row's share of the way through each column, as [rows, columns].

    The last `at_root` columns hang on the root itself.
    """
    count = levels.shape[1]
    # Queries cut where the rows are, so the tails are set apart only a little.
    points = (5 * levels + 0.2 * np.log(levels / (1 - levels))).astype(np.float32)
    points[:, count - at_root :] *= _ROOT_COLUMN_WEIGHT
    tree = MixingTree([ROOT] * count, [], [])

    def add(children: Sequence[_Subtree]) -> None:
        node, members = len(tree.labels), [_columns(child) for child in children]
        owners = np.repeat(np.arange(len(members)), list(map(len, members)))
        own = np.ascontiguousarray(points[:, [column for part in members for column in part]])
        tree.labels.append(_divided(own, owners, components, run))
        for child in children:
            if isinstance(child, int):
                tree.nodes[child] = node
            else:
                tree.parents.append(node)
                add(child)

    add([*_paired(levels[:_COMPARED_ROWS, : count - at_root]), *range(count - at_root, count)])
    return tree


def _paired(levels: np.ndarray) -> list[_Subtree]:
    """Join the two subtrees with the most dependent columns, until the root can hold the rest."""
    cells, count = (levels * _COMPARED_CELLS).astype(np.int64), levels.shape[1]
    alone, shared = [_entropy(column) for column in cells.T], np.zeros((count, count))
    for a, b in combinations(range(count), 2):
        together = _entropy(cells[:, a] * _COMPARED_CELLS + cells[:, b])
        shared[a, b] = shared[b, a] = alone[a] + alone[b] - together
    subtrees = list[_Subtree](range(count))
    while len(subtrees) > 2:
        best = max(combinations(range(len(subtrees)), 2), key=lambda pair: shared[pair[0], pair[1]])
        if shared[best] < _LEAST_SHARED:
            break
        first, second = best
        sizes = [len(_columns(subtrees[n])) for n in best]
        shared[first] = shared[:, first] = np.average(shared[list(best)], 0, sizes)
        shared = np.delete(np.delete(shared, second, 0), second, 1)
        subtrees[first] = subtrees[first], subtrees.pop(second)
    return subtrees


def _divided(
    points: np.ndarray, owners: np.ndarray, components: int, run: TrainingRun
) -> np.ndarray:
    tree, no_tuples = GrowingTree(*points.shape), np.empty((0, len(points)), np.int32)
    raise_likelihood(tree, SplitSample(points, owners, no_tuples, 0, 1.0, 1.0), components, run)
    return tree.labels()


def _columns(subtree: _Subtree) -> list[int]:
    return (
        [subtree] if isinstance(subtree, int) else [c for half in subtree for c in _columns(half)]
    )


def _entropy(cells: np.ndarray) -> float:
    shares = tally(cells)[1] / len(cells)
    return float(-(shares * np.log(shares)).sum())
