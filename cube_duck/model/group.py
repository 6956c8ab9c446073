"""A *group* counts columns together, because they depend on each other too much for a product.

To the mixture, a group is one factor. A column that joins no other is a group of one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cube_duck.model.counts import Counts


@dataclass(frozen=True, eq=False)
class Group:
    columns: tuple[int, ...]
    edges: tuple[np.ndarray, ...]  # of each column's cells, as ranks
    counts: Counts

    def edges_of(self, column: int) -> np.ndarray:
        return self.edges[self.columns.index(column)]


def group_on(
    columns: Sequence[int], edges: Sequence[np.ndarray], counts: Counts, first_hidden: int
) -> Group:
    """Make a group from counts on these edges, without the cells that no counted row is in.

    Such a cell is empty, or else the counts are of a sample, and it shares its neighbour's rows.
    A hidden column keeps all its cells, since their numbers are those of classes.
    """
    kept_edges, tuples = [], []
    for column, ranks, cells in zip(columns, edges, counts.tuples, strict=True):
        is_used = (np.bincount(cells, minlength=len(ranks) - 1) > 0) | (column >= first_hidden)
        kept_edges.append(np.concatenate([[0], ranks[:-1][is_used][1:], ranks[-1:]]))
        tuples.append((is_used.cumsum() - 1)[cells])
    counts = counts._replace(tuples=np.array(tuples, np.int32))
    return Group(tuple(columns), tuple(kept_edges), counts)
