"""The paper's tensor A as a tree of mixtures (hierarchical Tucker), and its contraction."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cube_duck.model.masses import Counts
from cube_duck.model.network import Array

ROOT = 0


@dataclass(frozen=True, eq=False)
class Branch:
    """A node below the root. Each of the parent's components mixes this node's components."""

    parent: int
    mixing: Counts  # [own components, parent's components]


@dataclass(frozen=True, eq=False)
class Tree:
    """Node 0 is the root and node n is `branches[n - 1]`. Without branches, a flat mixture."""

    weights: np.ndarray  # the rows that each root component stands for
    branches: tuple[Branch, ...] = ()

    @cached_property
    def mixings(self) -> list[tuple[int, np.ndarray]]:
        """Each branch's parent and column-normalised matrix."""
        return [
            (branch.parent, branch.mixing.tabulate(_uniform(branch.mixing.shape[0])))
            for branch in self.branches
        ]

    def path(self, node: int) -> list[int]:
        """The node and those above it, without the root."""
        return [] if node == ROOT else [node, *self.path(self.branches[node - 1].parent)]

    def node_weights(self, node: int) -> np.ndarray:
        """The rows that each of a node's components stands for."""
        if node == ROOT:
            return self.weights
        parent, mixing = self.mixings[node - 1]
        return np.einsum("ij,j->i", mixing, self.node_weights(parent))


def contract(leaves: Iterable[tuple[int, Array]], mixings: Sequence[tuple[int, Array]]) -> Array:
    """Corollary 1: each root component's share of a box, in one pass up the tree.

    Args:
        leaves: for each filtered column, its node and φ(upper) - φ(lower) as [..., components].
            An unfiltered column's leaf is 1, so it is left out, and so is an unfiltered branch.
        mixings: as `Tree.mixings`, in the same array library as the leaves.
    """
    products: dict[int, Array] = {}
    for node, leaf in leaves:
        products[node] = products[node] * leaf if node in products else leaf
    while (node := max(products)) != ROOT:  # children are numbered after their parents
        parent, mixing = mixings[node - 1]
        mixed = products.pop(node) @ mixing
        products[parent] = products[parent] * mixed if parent in products else mixed
    return products[ROOT]


def _uniform(size: int) -> np.ndarray:
    return np.full(size, 1 / size)
