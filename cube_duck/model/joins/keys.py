"""The `keys` strategy: a model per table, in which each join key is one more column.

That hidden column holds the key's *class*: the key alone where there is room for it, and otherwise
with similar ones. To estimate, a table sends up the query's tree its expected matching rows per
key, and the table above weights its rows by them: the paper's Corollary 2, one table at a time.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cube_duck.model import region as regions
from cube_duck.model.joins.schema import JoinQuery, Key, Meeting, take_filter
from cube_duck.model.marginal import rank_coverage
from cube_duck.model.region import Box, Region
from cube_duck.model.table import Column, Selection, TableModel

Memo = dict[Hashable, tuple["Message", object]]  # with what keeps the ids in its key unique

_TINY = 1e-15


@dataclass(frozen=True, eq=False)
class Link:
    """The distinct keys that some columns hold between them, in sorted order."""

    classes: np.ndarray  # of each key
    class_count: int
    values: Column | None  # None for a composite key
    filterable: tuple[int, ...]  # the schema's keys whose filters `values` can apply

    @cached_property
    def is_plain(self) -> bool:
        """Whether no class has several keys."""
        return bool((self.class_sizes == 1).all())

    @cached_property
    def class_sizes(self) -> np.ndarray:
        return np.bincount(self.classes, minlength=self.class_count).clip(1).astype(np.float64)


class Message(NamedTuple):
    """Matching rows per key: for each class or, where that would be too coarse, for each key."""

    rows: np.ndarray
    per_key: bool = False
    null: float = 0.0  # for NULL, which matches nothing but can pass an anti join

    def opposite(self) -> Message:
        """Of the chances of a match, those of none."""
        return Message(1 - self.rows, self.per_key, 1.0)

    def times(self, other: Message, link: Link) -> Message:
        if self.per_key == other.per_key:
            return Message(self.rows * other.rows, self.per_key, self.null * other.null)
        return Message(self.by_key(link) * other.by_key(link), True, self.null * other.null)

    def by_key(self, link: Link) -> np.ndarray:
        return self.rows if self.per_key else self.rows[link.classes]

    def by_class(self, link: Link) -> np.ndarray:
        if not self.per_key:
            return self.rows
        return np.bincount(link.classes, self.rows, link.class_count) / link.class_sizes


@dataclass(frozen=True, eq=False)
class KeysModel:
    tables: tuple[TableModel, ...]
    keys: tuple[Key, ...]
    links: tuple[Link, ...]
    # For each key, which of its link's values its table has. Only a later training reads this.
    holdings: tuple[np.ndarray, ...] = field(default=(), kw_only=True)
    # For each key, the most rows that its table has with one value of each class; empty for a link
    # whose classes have one value each. Models of older formats lack it, and give no bounds.
    most_rows: tuple[np.ndarray, ...] = field(default=(), kw_only=True)

    @property
    def table_columns(self) -> list[tuple[Column, ...]]:
        return [table.columns for table in self.tables]

    def link_of(self, key: int) -> Link:
        return self.links[self.keys[key].link]

    @cached_property
    def hidden_columns(self) -> list[int]:
        """For each key, the column of its table's model that holds its class, or last, NULL."""
        owners = [key.table for key in self.keys]
        return [len(self.tables[t].columns) + owners[:n].count(t) for n, t in enumerate(owners)]

    def join_rows(self, query: JoinQuery, memo: Memo | None = None) -> float:
        """`memo` shares messages between sub-joins, where one selection is one relation."""
        if not query.meetings:
            return self.tables[query.tables[0]].selected_rows(query.filters[0])
        return Passing(self, query, {} if memo is None else memo).total()

    def matching_rows(
        self, key: int, selection: Selection, received: Mapping[int, Message], power: int = 1
    ) -> Message:
        """A table's selected rows, each times the messages received on its other keys."""
        table, link = self.tables[self.keys[key].table], self.link_of(key)
        weights = {
            self.hidden_columns[other]: np.append(m.by_class(self.link_of(other)), m.null)
            for other, m in received.items()
        }
        rows, hidden = np.zeros(link.class_count + 1), self.hidden_columns[key]
        for spans, ceiling in map(table.locate, selection.boxes):
            if ceiling:
                table.add_rows_by_cell(rows, hidden, spans, weights, selection.weights, power)
        return Message(rows[:-1] if link.is_plain else rows[:-1] / link.class_sizes, null=rows[-1])

    def match_chances(
        self, key: int, selection: Selection, received: Mapping[int, Message]
    ) -> Message:
        """Like `matching_rows`, for the chance that a key has any. It receives chances too.

        A key's rows are taken for n that each pass with chance p, where np and np² are their sums.
        """
        sums, squares = (self.matching_rows(key, selection, received, n).rows for n in (1, 2))
        chance = (squares / sums.clip(_TINY)).clip(_TINY, 1 - _TINY)
        return Message(np.minimum(-np.expm1(np.log1p(-chance) * sums / chance), sums))


class Passing:
    """One query's messages: rows per key or, with `exists`, the chance that there is any."""

    def __init__(
        self, model: KeysModel, query: JoinQuery, memo: Memo, exists: bool = False
    ) -> None:
        self._model = model
        self._query = query
        self._memo = memo
        self._exists = exists

    def total(self) -> float:
        root = self._query.meetings[0]
        link, gathered = self._model.links[root.link], self.gather(root)
        is_summed = gathered.per_key or link.is_plain
        return float(
            (gathered.rows if is_summed else gathered.rows * link.class_sizes).sum() + gathered.null
        )

    def gather(self, meeting: Meeting, receivers: Collection[int] = ()) -> Message:
        """The product of what a meeting's other relations send, and of the filters on its key."""
        link = self._model.links[meeting.link]
        messages = [self._send(r, meeting) for r in meeting.keys if r not in receivers]
        messages += meeting.extra
        wanted = [
            self._key_filter(key, self._query.filters[r].boxes)[1]
            for r, key in meeting.keys.items()
        ]
        if link.values and any(region != regions.EVERYTHING for region in wanted):
            region = regions.intersection(*wanted)
            matches = rank_coverage(link.values.marginal, region)
            messages.append(Message(matches, True, regions.includes_null(region)))
        gathered = messages.pop() if messages else Message(np.ones(link.class_count))
        while messages:
            gathered = gathered.times(messages.pop(), link)
        return gathered._replace(null=0.0) if len(meeting.keys) > 1 else gathered

    def beyond_keys(self, relation: int) -> Selection:
        """A relation's selection, without the filters that its meetings apply key by key."""
        boxes, weights = self._query.filters[relation]
        for meeting in self._meetings(relation):
            boxes = self._key_filter(meeting.keys[relation], boxes)[0]
        return Selection(boxes, weights)

    def _send(self, relation: int, parent: Meeting) -> Message:
        signature = self._exists, self._signature(relation, parent)
        if signature not in self._memo:
            received = {
                meeting.keys[relation]: self.gather(meeting, [relation])
                for meeting in self._meetings(relation)
                if meeting is not parent
            }
            compute = self._model.match_chances if self._exists else self._model.matching_rows
            message = compute(parent.keys[relation], self.beyond_keys(relation), received)
            self._memo[signature] = message, self._query
        return self._memo[signature][0]

    def _signature(self, relation: int, parent: Meeting) -> Hashable:
        below = tuple(
            (
                meeting.keys[relation],
                *map(id, meeting.extra),
                *(self._signature(other, meeting) for other in meeting.keys if other != relation),
            )
            for meeting in self._meetings(relation)
            if meeting is not parent
        )
        return id(self._query.filters[relation]), parent.keys[relation], below

    def _meetings(self, relation: int) -> list[Meeting]:
        return [meeting for meeting in self._query.meetings if relation in meeting.keys]

    def _key_filter(self, key: int, boxes: Sequence[Box]) -> tuple[Sequence[Box], Region]:
        _, columns, link = self._model.keys[key]
        if key not in self._model.links[link].filterable:
            return boxes, regions.EVERYTHING
        return take_filter(boxes, columns[0])
