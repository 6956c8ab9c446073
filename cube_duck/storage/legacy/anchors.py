"""Format 1 has ties across a join: columns that, in some rows, repeat a value of the row's key.

Where a row repeats its key's *anchor*, the key decides whether a filter passes. Filters on such
columns of different tables then meet on the same keys, however thin the band between them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cube_duck.model.marginal import Marginal, Spans, covered_ranks, rank_coverage
from cube_duck.model.region import Box, Region, after, before
from cube_duck.model.table import Column
from cube_duck.storage.legacy.ties import Tie


@dataclass(frozen=True, eq=False)
class Anchor:
    """An anchor has a value for each key, such as the day on which each employee started."""

    values: Column  # over the keys
    ranks: np.ndarray  # of each key's value

    def matches(self, region: Region) -> np.ndarray:
        return rank_coverage(self.values.marginal, region)[self.ranks]

    def places_in(self, other: Marginal) -> tuple[np.ndarray, np.ndarray]:
        """Return the ranks that each key's value has in another column, at least one wide."""
        marginal = self.values.marginal
        cuts = [other.rank(cut(key)) for key in marginal.keys for cut in (before, after)]
        edges = np.array([0, *cuts, other.total_rows], dtype=np.float64)
        pieces = np.searchsorted(marginal.boundaries, self.ranks, side="right") - 1
        starts = edges[pieces].clip(max=other.total_rows - 1)
        return starts, np.maximum(edges[pieces + 1], starts + 1)


@dataclass(frozen=True, eq=False)
class Anchored:
    """In some rows, this column equals an anchor of the row's key."""

    key: int
    column: int
    shares: np.ndarray  # how much of each component is such rows


class Summand(NamedTuple):
    """A summand is the part of a box's rows in some spans, weighted and masked by key."""

    spans: dict[int, Spans]
    weight: np.ndarray | float
    masks: tuple[tuple[int, np.ndarray], ...]  # a key of the schema, and a share per key value


class Splitter:
    """A splitter divides the terms of a box by whether one column equals its anchor."""

    def __init__(self, anchored: Anchored, anchor: Anchor, tie: Tie | None) -> None:
        """Prepare to split by a column's anchor, and by the tie that the column belongs to."""
        self.key = anchored.key
        self._column = anchored.column
        self._anchor = anchor
        self._shares = anchored.shares.astype(np.float64).clip(max=1)
        self._tie = tie
        if tie:
            self._side = tie.columns.index(anchored.column)
            self._places = anchor.places_in(tie.tied[self._side])

    def split(self, term: Summand, box: Box) -> Iterator[Summand]:
        key, column, tie = self.key, self._column, self._tie
        partner = tie.columns[1 - self._side] if tie else column
        if column not in term.spans and partner not in term.spans:
            yield term
            return
        yield term._replace(weight=term.weight * (1 - self._shares))
        weight, masks = term.weight * self._shares, term.masks
        if column in box:
            masks += ((key, self._anchor.matches(box[column])),)
        spans = {axis: ranks for axis, ranks in term.spans.items() if axis != column}
        if tie is None:
            yield Summand(spans, weight, masks)
            return
        yield Summand(spans | {tie.axis: []}, weight, masks)
        # In a tied row, the anchor fixes the other column too.
        if partner in box:
            passing, (starts, ends) = tie.tied[1 - self._side].spans(box[partner]), self._places
            inside = covered_ranks(ends, passing) - covered_ranks(starts, passing)
            masks += ((key, inside / (ends - starts)),)
        yield Summand(spans | {partner: [], tie.axis: [0, tie.tied[0].total_rows]}, weight, masks)
