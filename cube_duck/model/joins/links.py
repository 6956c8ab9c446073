"""Link the models of several tables by their join keys, each of which is one more column.

That hidden column holds the key's *class*: the key alone where there is room for it, and otherwise
with similar ones. To estimate, a table sends up the query's tree its expected matching rows per
key, and the table above weights its rows by them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cube_duck.model.joins.schema import JoinKey
from cube_duck.model.table import Column, Selection, TableModel

_TINY = 1e-15


@dataclass(frozen=True, eq=False)
class Link:
    """A link is the distinct keys that some joined columns hold between them, in sorted order."""

    classes: np.ndarray  # of each key
    class_count: int
    values: Column | None  # None for a composite key
    filterable: tuple[int, ...]  # the schema's keys whose filters `values` can apply
    # Of each class, if training has set them apart. Only a refresh reads this.
    strata: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))

    @cached_property
    def is_plain(self) -> bool:
        """Tell whether no class has several keys."""
        return bool((self.class_sizes == 1).all())

    @cached_property
    def class_sizes(self) -> np.ndarray:
        """Return the number of keys in each class, and a last 1 for NULL."""
        return np.bincount(self.classes, minlength=self.class_count + 1).clip(1).astype(np.float64)

    @cached_property
    def classes_and_null(self) -> np.ndarray:
        return np.append(self.classes, self.class_count)

    @cached_property
    def everything(self) -> Message:
        return Message(np.ones(self.class_count + 1))


class Message(NamedTuple):
    """A message has the matching rows per key: by class or, where that is too coarse, by key.

    The last item is for NULL, which matches nothing but can pass an anti join.
    """

    rows: np.ndarray
    per_key: bool = False

    def without_null(self) -> Message:
        return Message(np.append(self.rows[:-1], 0), self.per_key) if self.rows[-1] else self

    def times(self, other: Message, link: Link) -> Message:
        if self.per_key == other.per_key:
            return Message(self.rows * other.rows, self.per_key)
        return Message(self.by_key(link) * other.by_key(link), True)

    def by_key(self, link: Link) -> np.ndarray:
        return self.rows if self.per_key else self.rows[link.classes_and_null]

    def by_class(self, link: Link) -> np.ndarray:
        if not self.per_key:
            return self.rows
        return np.bincount(link.classes_and_null, self.rows) / link.class_sizes


@dataclass(frozen=True, eq=False)
class KeyedTables:
    tables: tuple[TableModel, ...]
    keys: tuple[JoinKey, ...]
    links: tuple[Link, ...]
    # For each key, which of its link's values its table has. Only a refresh reads this.
    present_keys: tuple[np.ndarray, ...] = field(default=(), kw_only=True)
    # For each key, the most rows that its table has with one value of each class; empty for a link
    # whose classes have one value each. Models of older formats lack it, and give no bounds.
    most_rows: tuple[np.ndarray, ...] = field(default=(), kw_only=True)
    _whole_tables: dict[int, Message] = field(default_factory=dict, init=False)  # by key

    def link_of(self, key: int) -> Link:
        return self.links[self.keys[key].link]

    @cached_property
    def hidden_columns(self) -> list[int]:
        """Return, for each key, the column of its table's model that holds its class."""
        owners = [key.table for key in self.keys]
        return [len(self.tables[t].columns) + owners[:n].count(t) for n, t in enumerate(owners)]

    def matching_rows(
        self, key: int, selection: Selection, received: Mapping[int, Message], power: int = 1
    ) -> Message:
        """Return a table's selected rows, each times the messages received on its other keys."""
        is_whole = selection.boxes == [{}] and not selection.weights and not received
        if is_whole and key in self._whole_tables:
            return self._whole_tables[key]
        table, link = self.tables[self.keys[key].table], self.link_of(key)
        weights = {
            self.hidden_columns[k]: message.by_class(self.link_of(k))
            for k, message in received.items()
        }
        rows, hidden = np.zeros(link.class_count + 1), self.hidden_columns[key]
        for spans, ceiling in map(table.locate, selection.boxes):
            if ceiling:
                table.add_rows_by_cell(rows, hidden, spans, weights, selection.weights, power)
        message = Message(rows if link.is_plain else rows / link.class_sizes)
        return self._whole_tables.setdefault(key, message) if is_whole else message

    def match_chances(
        self, key: int, selection: Selection, received: Mapping[int, Message]
    ) -> Message:
        """Return the chance that a key has any of the `matching_rows`. It receives chances too.

        A key's rows are taken for n that each pass with chance p, where np and np² are their sums.
        """
        sums, squares = (self.matching_rows(key, selection, received, n).rows for n in (1, 2))
        chance = (squares / sums.clip(_TINY)).clip(_TINY, 1 - _TINY)
        return Message(np.minimum(-np.expm1(np.log1p(-chance) * sums / chance), sums))
