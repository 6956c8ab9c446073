"""Hold the paper's tensor A as a tree of mixtures (hierarchical Tucker), and contract it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Array = Any  # a numpy array or a torch tensor
ROOT = 0
MAX_COMPONENTS = 65_536  # so that two bytes can number them


class Branch(NamedTuple):
    """A branch is a node below the root. Each of its parent's components mixes its components."""

    parent: int
    mixing: Array  # [its components, its parent's components]; each column adds up to 1


@dataclass(frozen=True, eq=False)
class Mixture:
    """Node 0 is the root and node n is `branches[n - 1]`. Only the `paper` method has branches."""

    weights: np.ndarray  # the rows that each root component stands for
    branches: tuple[Branch, ...] = ()

    def node_weights(self, node: int) -> np.ndarray:
        """Return the rows that each of a node's components stands for."""
        if node == ROOT:
            return self.weights
        parent, mixing = self.branches[node - 1]
        return np.einsum("ij,j->i", mixing, self.node_weights(parent))


def contract(leaves: Iterable[tuple[int, Array]], branches: Sequence[Branch]) -> Array:
    """Return each root component's share of a box, in one pass up the tree (Corollary 1).

    Args:
        leaves: for each filtered column, its node and φ(upper) - φ(lower) as [..., components].
            An unfiltered column's leaf is 1, so it is left out, and so is an unfiltered branch.
        branches: with their mixings in the same array library as the leaves.
    """
    products: dict[int, Array] = {}
    for node, leaf in leaves:
        products[node] = products[node] * leaf if node in products else leaf
    while (node := max(products)) != ROOT:  # children are numbered after their parents
        parent, mixing = branches[node - 1]
        mixed = products.pop(node) @ mixing
        products[parent] = products[parent] * mixed if parent in products else mixed
    return products[ROOT]
