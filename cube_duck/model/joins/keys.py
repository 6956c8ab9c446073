"""The `keys` strategy: a model per table, in which each join key is one more column.

That hidden column holds the key's *class*: the key alone where there is room for it, and otherwise
with similar ones. To estimate, a table sends up the query's tree its expected matching rows per
key, and the table above weights its rows by them: the paper's Corollary 2, one table at a time.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cube_duck.model import region as regions
from cube_duck.model.axis import rank_coverage
from cube_duck.model.joins.schema import JoinQuery, Key, Meeting, take_filter
from cube_duck.model.region import Box, Region
from cube_duck.model.table import Column, TableModel

Memo = dict[Hashable, "Message"]


@dataclass(frozen=True, eq=False)
class Link:
    """The distinct keys that some columns hold between them, in sorted order."""

    classes: np.ndarray  # of each key
    class_count: int
    values: Column | None  # None for a composite key
    filterable: tuple[int, ...]  # the schema's keys whose filters `values` can apply

    @cached_property
    def class_sizes(self) -> np.ndarray:
        return np.bincount(self.classes, minlength=self.class_count).clip(1).astype(np.float64)


class Message(NamedTuple):
    """Matching rows per key: for each class or, where that would be too coarse, for each key."""

    rows: np.ndarray
    per_key: bool = False

    def times(self, other: Message, link: Link) -> Message:
        if self.per_key == other.per_key:
            return Message(self.rows * other.rows, self.per_key)
        return Message(self.by_key(link) * other.by_key(link), True)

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
        """`memo` shares messages between sub-joins, where one list of boxes is one relation."""
        if not query.meetings:
            return self.tables[query.tables[0]].rows(query.filters[0])
        return _Passing(self, query, {} if memo is None else memo).total()

    def matching_rows(
        self, key: int, boxes: Sequence[Box], received: Mapping[int, Message]
    ) -> Message:
        """A table's rows in the boxes, each times the messages received on its other keys."""
        table, link = self.tables[self.keys[key].table], self.link_of(key)
        weights = {
            self.hidden_columns[other]: np.append(message.by_class(self.link_of(other)), 0)
            for other, message in received.items()
        }
        rows = np.zeros(link.class_count + 1)
        for box in boxes:
            rows += table.rows_by_cell(self.hidden_columns[key], box, weights)
        return Message(rows[:-1] / link.class_sizes)


class _Passing:
    """One query's messages."""

    def __init__(self, model: KeysModel, query: JoinQuery, memo: Memo) -> None:
        self._model = model
        self._query = query
        self._memo = memo

    def total(self) -> float:
        root = self._query.meetings[0]
        link = self._model.links[root.link]
        return float((self._gather(root, None).by_class(link) * link.class_sizes).sum())

    def _gather(self, meeting: Meeting, receiver: int | None) -> Message:
        """The product of what the relations of a meeting send, and of the filters on its key."""
        link = self._model.links[meeting.link]
        messages = [self._send(r, meeting) for r in meeting.keys if r != receiver]
        wanted = [
            self._key_filter(key, self._query.filters[r])[1] for r, key in meeting.keys.items()
        ]
        if link.values and any(region != regions.EVERYTHING for region in wanted):
            matches = rank_coverage(link.values.marginal, regions.intersection(*wanted))
            messages.append(Message(matches, per_key=True))
        gathered = messages.pop()
        while messages:
            gathered = gathered.times(messages.pop(), link)
        return gathered

    def _send(self, relation: int, parent: Meeting) -> Message:
        signature = self._signature(relation, parent)
        if signature not in self._memo:
            self._memo[signature] = self._compute(relation, parent)
        return self._memo[signature]

    def _signature(self, relation: int, parent: Meeting) -> Hashable:
        below = tuple(
            (meeting.keys[relation], self._signature(other, meeting))
            for meeting in self._meetings(relation)
            if meeting is not parent
            for other in meeting.keys
            if other != relation
        )
        return id(self._query.filters[relation]), parent.keys[relation], below

    def _compute(self, relation: int, parent: Meeting) -> Message:
        boxes, received = self._query.filters[relation], {}
        for meeting in self._meetings(relation):
            key = meeting.keys[relation]
            boxes = self._key_filter(key, boxes)[0]
            if meeting is not parent:
                received[key] = self._gather(meeting, relation)
        return self._model.matching_rows(parent.keys[relation], boxes, received)

    def _meetings(self, relation: int) -> list[Meeting]:
        return [meeting for meeting in self._query.meetings if relation in meeting.keys]

    def _key_filter(self, key: int, boxes: Sequence[Box]) -> tuple[Sequence[Box], Region]:
        _, columns, link = self._model.keys[key]
        if key not in self._model.links[link].filterable:
            return boxes, regions.EVERYTHING
        return take_filter(boxes, columns[0])
