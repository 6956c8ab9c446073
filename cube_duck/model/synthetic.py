"""Draw rows from a model, for questions that its CDF cannot answer.

They are the same every time. Draws are stratified, so each component has its own number of rows
and each group its own counts: a model with room for every row gives back the table itself.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import reduce, singledispatch
from typing import NamedTuple

import numpy as np

from cube_duck.model.joins.links import Link
from cube_duck.model.mixture import ROOT
from cube_duck.model.region import Box
from cube_duck.model.sample import ABSENT
from cube_duck.model.table import EntryWeights, RowWeights, Selection, TableModel
from cube_duck.support.caching import BoundedCache

MOST_ROWS = 2_000_000
_CACHED_COLUMNS = 16


class KeyIndex(NamedTuple):
    """An index has rows by a hash of their keys' ids. A bucket can hold other keys too."""

    rows: np.ndarray
    starts: np.ndarray  # of each bucket, and the end of the last

    @classmethod
    def of(cls, rows: np.ndarray, ids: Sequence[np.ndarray]) -> KeyIndex:
        size = 2 ** min(len(rows).bit_length() + 3, MOST_ROWS.bit_length() + 1)
        keyed = np.flatnonzero(np.min(ids, axis=0) >= 0)
        buckets = _buckets(ids, size)[keyed]
        starts = np.zeros(size + 1, np.int32)
        np.cumsum(np.bincount(buckets, minlength=size), out=starts[1:])
        # Sorting numbers is several times faster than finding their order.
        return cls(np.sort(buckets.astype(np.int64) << 32 | rows[keyed]).astype(np.int32), starts)

    def find(self, ids: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return where the bucket of each key starts, and its size."""
        buckets = _buckets(ids, len(self.starts) - 1)
        firsts = self.starts[buckets]
        return firsts, self.starts[1:][buckets] - firsts


def _buckets(ids: Sequence[np.ndarray], size: int) -> np.ndarray:
    return reduce(lambda hashed, more: hashed * np.int32(1_540_483_477) + more, ids) & (size - 1)


class SyntheticRows:
    def __init__(self, model: TableModel) -> None:
        self.size = min(model.row_count, MOST_ROWS)
        self.weight = model.row_count / self.size  # the table's rows that each stands for
        self._model = model
        self._drawn: BoundedCache[Hashable, np.ndarray] = BoundedCache(_CACHED_COLUMNS * MOST_ROWS)
        self._indexes: BoundedCache[Hashable, KeyIndex] = BoundedCache(_CACHED_COLUMNS * MOST_ROWS)
        ends = model.mixture.weights.cumsum()
        places = (np.arange(self.size) + 0.5) * ends[-1] / self.size
        self.components = ends.searchsorted(places).astype(np.int32)
        self._counts = np.bincount(self.components, minlength=len(ends))

    def ranks(self, column: int) -> np.ndarray:
        def draw() -> np.ndarray:
            cells, edges = self._cells(column)
            boundaries = self._model.columns[column].marginal.boundaries
            first = boundaries.searchsorted(edges[:-1], "right") - 1
            # Within a cell of one kept value, or of NULL, any rank is as good as another.
            is_one_value = (first % 2 == 1) | (first >= len(boundaries) - 2)
            is_one_value &= boundaries.take(first + 1, mode="clip") >= edges[1:]
            return self._spread(cells, edges, column, ~is_one_value)

        return self._cached(("ranks", column), draw)

    def key_ids(self, hidden: int, link: Link) -> np.ndarray:
        """Return each row's key. The keys of a class share its rows evenly."""

        def draw() -> np.ndarray:
            classes, edges = self._cells(hidden)
            sizes = np.append(np.bincount(link.classes, minlength=link.class_count), 0)
            ids = np.append(np.argsort(link.classes, kind="stable"), ABSENT).astype(np.int32)
            if link.is_plain:
                return ids[sizes.cumsum() - sizes][classes]
            ranks = self._spread(classes, edges, hidden, sizes > 1)
            within = (ranks - edges[classes] + 0.5) / np.diff(edges).clip(1)[classes]
            places = (sizes.cumsum() - sizes)[classes] + (within * sizes[classes]).astype(np.int64)
            return ids[places]

        return self._cached(("keys", hidden), draw)

    def index(self, keys: Sequence[tuple[int, Link]]) -> KeyIndex:
        """Return all rows by some keys, each of which is given as for `key_ids`."""
        if (index := self._indexes.get(label := tuple(keys))) is None:
            index = KeyIndex.of(np.arange(self.size), [self.key_ids(*key) for key in keys])
            self._indexes.put(label, index, self.size + len(index.starts))
        return index

    def passing(self, boxes: Sequence[Box]) -> np.ndarray:
        """Return which rows lie in a union of boxes."""
        passing = np.zeros(self.size, bool)
        for box in boxes:
            inside = np.ones(self.size, bool)
            for column, spans in self._model.locate(box)[0].items():
                ranks = self.ranks(column)
                if len(spans) == 2:
                    inside &= (ranks >= round(spans[0])) & (ranks < round(spans[1]))
                else:
                    inside &= np.searchsorted(np.rint(spans), ranks, "right") % 2 == 1
            passing |= inside
        return passing

    def selected(self, selection: Selection) -> np.ndarray | None:
        """Return which rows a selection has, or None if it has them all."""
        if selection.boxes == [{}] and not selection.weights:
            return None
        passing = self.passing(selection.boxes)
        return passing & selection.weights.passing if selection.weights else passing

    def weights_of(self, passing: np.ndarray, columns: Sequence[int]) -> RowWeights:
        """Return a filter on these columns, as a fixed share of each part of the model.

        In each component, the share is told apart by the entries of the group that has the most.
        """
        means = np.bincount(self.components, passing, len(self._counts)) / self._counts.clip(1)
        means[self._counts == 0] = passing.mean()
        numbers = sorted({self._model.group_of[c] for c in columns if c in self._model.group_of})
        owners = list(map(self._model.entries_of(*numbers).entry_components, numbers))
        sizes = [np.bincount(owner, minlength=len(means)) for owner in owners]
        homes = np.argmax([np.ones(len(means)), *sizes], axis=0)
        by_group = {}
        for home, (number, components_of) in enumerate(zip(numbers, owners, strict=True), start=1):
            if (homes == home).any():
                entries = self._entries(number)
                counts = np.bincount(entries, minlength=len(components_of))
                shares = np.bincount(entries, passing, len(components_of)) / counts.clip(1)
                shares = np.where(
                    homes[components_of] == home, np.where(counts, shares, means[components_of]), 1
                )
                by_group[number] = EntryWeights(shares, np.where(homes == home, means, 1))
        return RowWeights(np.where(homes == 0, means, 1), by_group, passing)

    def _cells(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's cell, and the cells' edges."""
        model = self._model
        if column in model.axes:
            axis = model.axes[column]
            components = self._node_components(axis.node)
            return self._draw(axis.masses(), components, (1, column)), axis.edges
        entries = self._entries(number := model.group_of[column])
        cells = model.entries_of(number).entry_cells(column).astype(np.int32, copy=False)
        return cells.take(entries), model.edges_of(column)

    def _entries(self, number: int) -> np.ndarray:
        def draw() -> np.ndarray:
            layout = self._model.entries_of(number)
            sizes = layout.sizes[number, layout.entry_components(number)]
            ends = (layout.rows[layout.entries(number)] / sizes).cumsum()
            places = self.components + self._strata((4, number))
            return ends.searchsorted(places).clip(max=len(ends) - 1)

        return self._cached(("entries", number), draw)

    def _node_components(self, node: int) -> np.ndarray:
        if node == ROOT:
            return self.components
        parent, mixing = self._model.mixture.branches[node - 1]
        return self._draw(mixing, self._node_components(parent), (5, node))

    def _draw(
        self, masses: np.ndarray, components: np.ndarray, seed: tuple[int, int]
    ) -> np.ndarray:
        """Return a cell for each row, from its component's column of [cells, components]."""
        is_root = components is self.components
        levels = self._strata(seed) if is_root else seeded(*seed).random(self.size)
        places = masses.T.cumsum().searchsorted(components + levels)
        return (places - components.astype(np.int64) * len(masses)).clip(0, len(masses) - 1)

    def _strata(self, seed: tuple[int, int]) -> np.ndarray:
        """Return numbers from 0 to 1, evenly spaced within each component, in a random order."""
        random = seeded(*seed)
        return np.concatenate([(random.permutation(n) + 0.5) / n for n in self._counts if n])

    def _spread(
        self, cells: np.ndarray, edges: np.ndarray, column: int, is_mixed: np.ndarray
    ) -> np.ndarray:
        """Return a rank for each row. No two in a mixed cell get the same, where it has room."""
        ranks = edges.astype(np.min_scalar_type(-edges[-1] - 1))[cells]
        if not len(rows := np.flatnonzero(is_mixed[cells])):
            return ranks
        keys = cells[rows] + (levels := seeded(6, column).random(self.size)[rows])
        order, counts = np.argsort(keys), np.bincount(cells[rows], minlength=len(is_mixed))
        room = np.diff(edges)
        turns = np.arange(len(rows)) - (counts.cumsum() - counts).repeat(counts)
        offsets = levels[order] * ((room - counts).clip(0) + 1).repeat(counts)
        offsets += turns * (room / counts.clip(1)).clip(max=1).repeat(counts)
        within = np.minimum(offsets.astype(np.int64), (room - 1).clip(0).repeat(counts))
        ranks[rows[order]] = edges[:-1].repeat(counts) + within
        return ranks

    def _cached(self, key: Hashable, draw: Callable[[], np.ndarray]) -> np.ndarray:
        if (column := self._drawn.get(key)) is None:
            self._drawn.put(key, column := draw(), self.size)
        return column


@singledispatch
def synthetic_rows(model: TableModel) -> SyntheticRows:
    """Return a model's rows. The models of older formats register their own way."""
    return SyntheticRows(model)


def seeded(*seed: int) -> np.random.Generator:
    return np.random.default_rng(seed)
