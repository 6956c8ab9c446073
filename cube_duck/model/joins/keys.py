"""The `keys` strategy: a model per table, linked by groups of similar keys.

Each table knows how the rows of each key group spread over its components. To estimate, a table
sends up the query's tree its expected matching rows per key, and the table above weights each of
its components by that message's expectation: the paper's Corollary 2, one table at a time.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cube_duck.model import region as regions
from cube_duck.model.axis import rank_coverage
from cube_duck.model.joins.anchors import Anchor, Anchored, Splitter, Term
from cube_duck.model.joins.schema import JoinQuery, Key, Meeting, take_filter
from cube_duck.model.masses import Counts
from cube_duck.model.region import Box, Region
from cube_duck.model.table import Column, TableModel

Memo = dict[Hashable, "Message"]


@dataclass(frozen=True, eq=False)
class Link:
    """The distinct keys that some columns hold between them, in sorted order."""

    groups: np.ndarray  # of each key
    group_count: int
    values: Column | None  # None for a composite key
    filterable: tuple[int, ...]  # the schema's keys whose filters `values` can apply
    anchors: tuple[Anchor, ...] = ()

    @cached_property
    def group_sizes(self) -> np.ndarray:
        return np.bincount(self.groups, minlength=self.group_count).clip(1).astype(np.float64)


class Message(NamedTuple):
    """Matching rows per key: for each group or, where that would be too coarse, for each key."""

    rows: np.ndarray
    per_key: bool = False

    def times(self, other: Message, link: Link) -> Message:
        if self.per_key == other.per_key:
            return Message(self.rows * other.rows, self.per_key)
        return Message(self.by_key(link) * other.by_key(link), True)

    def by_key(self, link: Link) -> np.ndarray:
        return self.rows if self.per_key else self.rows[link.groups]

    def by_group(self, link: Link) -> np.ndarray:
        if not self.per_key:
            return self.rows
        return np.bincount(link.groups, self.rows, link.group_count) / link.group_sizes


class _GroupRows:
    """A sparse [groups, components] table of rows."""

    def __init__(self, counts: Counts, weights: np.ndarray) -> None:
        order = np.argsort(counts.positions)
        positions = counts.positions[order].astype(np.intp)
        self._groups, self._components = np.divmod(positions, len(weights))
        self._rows = counts.rows[order].astype(np.float64)
        self._shares = self._rows / weights.clip(1e-12)[self._components]
        self._shape = counts.shape
        self._filled, self._starts = np.unique(self._groups, return_index=True)
        self._unfiltered = self._add_up(np.ones(len(weights)))

    def per_group(self, component_shares: np.ndarray) -> np.ndarray:
        return self._unfiltered if (component_shares == 1).all() else self._add_up(component_shares)

    def _add_up(self, component_shares: np.ndarray) -> np.ndarray:
        matching = component_shares.take(self._components, mode="clip")  # skips the bounds check
        matching *= self._rows
        rows = np.zeros(self._shape[0])
        rows[self._filled] = np.add.reduceat(matching, self._starts)
        return rows

    def expectation(self, by_group: np.ndarray) -> np.ndarray:
        """For each component, the mean over its rows; a NULL key counts as 0."""
        weighted = by_group.take(self._groups) * self._shares
        return np.bincount(self._components, weighted, self._shape[1])


@dataclass(frozen=True, eq=False)
class KeysModel:
    tables: tuple[TableModel, ...]
    keys: tuple[Key, ...]
    links: tuple[Link, ...]
    key_rows: tuple[Counts, ...]  # for each key, its table's rows by [group, component]
    anchored: tuple[Anchored, ...] = ()

    @property
    def table_columns(self) -> list[tuple[Column, ...]]:
        return [table.columns for table in self.tables]

    def join_rows(self, query: JoinQuery, memo: Memo | None = None) -> float:
        """`memo` shares messages between sub-joins, where one list of boxes is one relation."""
        if not query.meetings:
            return self.tables[query.tables[0]].rows(query.filters[0])
        return _Passing(self, query, {} if memo is None else memo).total()

    @cached_property
    def splitters(self) -> list[tuple[int, Splitter]]:
        """By key. Of two tied columns only the first follows its anchor, since it fixes both."""
        splitters, taken = [], set[tuple[int, int]]()
        for anchored in self.anchored:
            number, _, link = self.keys[anchored.key]
            table, anchor = self.tables[number], self.links[link].anchors[anchored.anchor]
            if (number, anchored.column) not in taken:
                splitters.append((anchored.key, Splitter(table, anchored, anchor)))
                tied = [tie.columns for tie in table.ties if anchored.column in tie.columns]
                taken.update((number, column) for pair in tied for column in pair)
        return splitters

    @cached_property
    def group_rows(self) -> list[_GroupRows]:
        return [
            _GroupRows(counts, self.tables[key.table].tree.weights)
            for key, counts in zip(self.keys, self.key_rows, strict=True)
        ]


class _Passing:
    """One query's messages."""

    def __init__(self, model: KeysModel, query: JoinQuery, memo: Memo) -> None:
        self._model = model
        self._query = query
        self._memo = memo

    def total(self) -> float:
        root = self._query.meetings[0]
        link = self._model.links[root.link]
        return float(self._gather(root, None).by_group(link).dot(link.group_sizes))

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
        model, link = self._model, self._model.links[parent.link]
        children = [
            (m, self._gather(m, relation)) for m in self._meetings(relation) if m is not parent
        ]
        total = Message(np.zeros(link.group_count))
        for shares, masks in self._terms(relation):
            for meeting, message in children:
                key, child_link = meeting.keys[relation], model.links[meeting.link]
                if key in masks:
                    message = message.times(masks[key], child_link)
                shares = shares * model.group_rows[key].expectation(message.by_group(child_link))
            key = parent.keys[relation]
            term = Message(model.group_rows[key].per_group(shares) / link.group_sizes)
            if key in masks or total.per_key:
                term = term.times(masks[key], link) if key in masks else term
                total = Message(total.by_key(link) + term.by_key(link), per_key=True)
            else:
                total = Message(total.rows + term.rows)
        return total

    def _terms(self, relation: int) -> Iterator[tuple[np.ndarray, dict[int, Message]]]:
        """The relation's filter as a sum: each component's share, times a mask on some keys."""
        model = self._model
        table = model.tables[self._query.tables[relation]]
        keys = [meeting.keys[relation] for meeting in self._meetings(relation)]
        boxes = self._query.filters[relation]
        for key in keys:
            boxes = self._key_filter(key, boxes)[0]
        splitters = [splitter for key, splitter in model.splitters if key in keys]
        unmasked = np.zeros(len(table.tree.weights))
        for box in boxes:
            spans, ceiling = table.locate(box)
            terms = [Term(spans, 1.0, ())] if ceiling else []
            for splitter in splitters:
                terms = [part for term in terms for part in splitter.split(term, box)]
            for term in terms:
                shares, masks = term.weight * table.shares_in(term.spans), dict[int, Message]()
                for key, mask in term.masks:
                    masks[key] = Message(mask * masks[key].rows if key in masks else mask, True)
                if masks:
                    yield shares, masks
                else:
                    unmasked += shares
        yield unmasked, {}

    def _meetings(self, relation: int) -> list[Meeting]:
        return [meeting for meeting in self._query.meetings if relation in meeting.keys]

    def _key_filter(self, key: int, boxes: Sequence[Box]) -> tuple[Sequence[Box], Region]:
        _, columns, link = self._model.keys[key]
        if key not in self._model.links[link].filterable:
            return boxes, regions.EVERYTHING
        return take_filter(boxes, columns[0])
