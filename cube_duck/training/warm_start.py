"""Starting a mixture from an earlier model of the same table.

Rows that the earlier model knows keep its components. The rows that it finds least likely, which
include those with new values, are clustered afresh in place of its smallest components.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cube_duck.model.marginal import Marginal
from cube_duck.model.region import before
from cube_duck.model.sample import ABSENT, TableSample
from cube_duck.model.table import TableModel, axis_marginals
from cube_duck.model.tree import ROOT
from cube_duck.tensors.device import floats
from cube_duck.training.clustering import cluster
from cube_duck.training.expectation import Expectation
from cube_duck.training.run import Run

_RARE = 0.1  # a cell is new if the earlier table had less than this part of its present share
_NEW_VALUE_PENALTY = 1_000.0  # log-likelihood, which ranks such rows below all others


class WarmStart:
    def __init__(
        self, earlier: TableModel, sample: TableSample, edges: Sequence[np.ndarray]
    ) -> None:
        self._earlier = earlier
        self._growth = max(1 - earlier.row_count / sample.row_count, 0)
        old_axes = {role: axis for axis, role in enumerate(_roles(earlier))}
        old_marginals = axis_marginals(earlier.columns, earlier.ties)
        self._old_axis: dict[int, int] = {}
        self._old_cells: dict[int, np.ndarray] = {}
        self._is_new: dict[int, np.ndarray] = {}
        for axis, (role, marginal) in enumerate(zip(_roles(sample), sample.marginals, strict=True)):
            old = old_axes.get(role)
            if old is None or not marginal.total_rows or not old_marginals[old].total_rows:
                continue
            ranks = _translate(edges[axis], marginal, old_marginals[old])
            middles = (ranks[1:] + ranks[:-1]) / 2
            old_edges = earlier.axes[old].edges
            self._old_axis[axis] = old
            self._old_cells[axis] = np.searchsorted(old_edges[1:-1], middles, side="right")
            old_shares = np.diff(ranks) / old_edges[-1]
            self._is_new[axis] = old_shares < _RARE * np.diff(edges[axis]) / marginal.total_rows

    def labels(
        self,
        cells: np.ndarray,
        group: Sequence[int] | None,
        features: np.ndarray,
        count: int,
        run: Run,
    ) -> np.ndarray | None:
        """A component below `count` for each row, of a group's branch or else of the root.

        None if the earlier model has nothing to say about these columns.
        """
        earlier = self._earlier
        nodes = {
            a: earlier.axes[old].node
            for a, old in self._old_axis.items()
            if not group or a in group
        }
        if not nodes or (group and set(nodes.values()) == {ROOT}):
            return None
        node = max(set(nodes.values()) - {ROOT}, key=list(nodes.values()).count) if group else ROOT
        axes = [axis for axis in nodes if node in (ROOT, nodes[axis])]
        weights = earlier.tree.node_weights(node)
        masses = [floats(self._masses(axis, node), run.device) for axis in axes]
        known = cells[:, axes]

        def expectation(chosen: np.ndarray) -> Expectation:
            tables = [table[:, chosen] for table in masses]
            return Expectation(
                tables, floats(weights[chosen], run.device), np.full(len(axes), ABSENT), run
            )

        flags = [np.append(self._is_new[axis], False)[cells[:, axis]] for axis in axes]
        is_new = np.any(flags, axis=0)
        new_share = is_new.mean() if is_new.any() or not self._growth else self._growth / 2
        largest = np.argsort(-weights, kind="stable")
        kept = largest[: max(round(count * (1 - new_share)), 1)]
        labels = expectation(kept).likeliest(known)
        if spare := count - len(kept):
            scores = expectation(kept).log_likelihoods(known) - _NEW_VALUE_PENALTY * is_new
            worst = np.argsort(scores, kind="stable")[: max(len(cells) * spare // count, 1)]
            labels[worst] = len(kept) + cluster(features[worst], spare, run)
        return labels

    def _masses(self, axis: int, node: int) -> np.ndarray:
        """[new cells, the node's components]."""
        old = self._old_axis[axis]
        earlier = self._earlier
        masses = earlier.tree.lift(earlier.tabulated(old).masses, earlier.axes[old].node, node)
        return masses[self._old_cells[axis]] + 1e-9


def _roles(table: TableModel | TableSample) -> list[tuple[str, ...]]:
    """What each axis measures, in terms that hold across trainings."""
    roles: list[tuple[str, ...]] = [(column.name, column.type) for column in table.columns]
    roles = [(*role, str(roles[:n].count(role))) for n, role in enumerate(roles)]  # in a join
    return roles + [(*roles[tie.columns[0]], "tied") for tie in table.ties]


def _translate(edges: np.ndarray, new: Marginal, old: Marginal) -> np.ndarray:
    """The old ranks of the places that have these new ranks."""
    following = np.searchsorted(new.boundaries[1:-2:2], edges[:-1])
    present = old.total_rows - old.null_rows
    ranks = [old.rank(before(new.keys[i])) if i < len(new.keys) else present for i in following]
    return np.array([*ranks, old.total_rows if new.null_rows else present], dtype=np.float64)
