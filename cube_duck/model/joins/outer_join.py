"""Count and sample a full outer join without ever building it.

Tables and links form a tree. A link stands for the distinct keys that its columns hold, so two
tables that share a key meet there even when a third lacks it. Counting from the leaves up numbers
all rows of the join, and walking back down finds the row with a given number.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from cube_duck.errors import TrainingError
from cube_duck.model.joins.schema import JoinKey
from cube_duck.model.sample import ABSENT, JoinSample
from cube_duck.support.graphs import components

MAX_GLOBAL_TABLES = 10
_MOST_ROWS = 2.0**62


def require_tree(keys: Sequence[JoinKey], table_count: int) -> None:
    if table_count > MAX_GLOBAL_TABLES:
        problem = f"it takes at most {MAX_GLOBAL_TABLES} tables"
    elif not _are_connected(keys, range(table_count)):
        problem = "some of these tables are not connected"
    elif len(keys) != table_count + len({key.link for key in keys}) - 1:
        problem = "this schema is cyclic, and a full outer join needs a tree"
    else:
        return
    raise TrainingError(f"Cannot use the global strategy: {problem}. Use strategy 'keys'.")


def connected_table_sets(keys: Sequence[JoinKey], table_count: int) -> list[int]:
    """Return each connected set of tables, as a bit mask."""
    return [
        subset for subset in range(1, 1 << table_count) if _are_connected(keys, _members(subset))
    ]


def dividing_keys(keys: Sequence[JoinKey], subset: int) -> list[int]:
    """Return, for each table that a set leaves out, the key by which it is reached from the set."""
    reached, found = _members(subset), []
    for _ in keys:
        links = {key.link for key in keys if key.table in reached}
        for number, key in enumerate(keys):
            if key.link in links and key.table not in reached:
                found.append(number)
                reached.add(key.table)
    return found


class OuterJoin:
    def __init__(self, sample: JoinSample) -> None:
        self._sample = sample
        self._keys = sample.keys
        # Both count the join rows below: for each row of a table, and for each id of a key.
        self._below_row: dict[int, np.ndarray] = {}
        self._below_key: dict[int, np.ndarray] = {}
        self._parent_key: dict[int, int | None] = {}
        self._count(0, None)
        self._starts = list(self._find_starts())
        self.size = sum(int(sizes.sum()) for *_, sizes in self._starts)

    def draw(self, rows: int, random: np.random.Generator) -> list[np.ndarray]:
        """Draw `rows` rows evenly, or all, and return each table's row in them, or ABSENT."""
        numbers = np.arange(min(rows, self.size))
        if self.size > rows:
            stride, extra = divmod(self.size, rows)
            widths = stride + (np.diff(np.arange(rows + 1) * (extra / rows) // 1) > 0)
            numbers = (widths.cumsum() - widths + random.integers(widths)).clip(max=self.size - 1)
        picks = [np.full(len(numbers), ABSENT) for _ in self._sample.tables]
        first = 0
        for is_key, owner, items, sizes in self._starts:
            ends = first + sizes.cumsum()
            places = np.flatnonzero((first <= numbers) & (numbers < first + sizes.sum()))
            found = np.searchsorted(ends, numbers[places], side="right")
            remainders = numbers[places] - (ends - sizes)[found]
            descend = self._descend_key if is_key else self._descend_table
            descend(owner, items[found], remainders, places, picks)
            first += int(sizes.sum())
        return picks

    def fan_outs(self, picks: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return how many rows of each key's table share the drawn row's value, but at least 1."""
        return [
            np.append(rows, 1)[np.append(ids, ABSENT)[picks[key.table]]]
            for key, ids, rows in zip(
                self._keys, self._sample.key_ids, self._sample.key_rows, strict=True
            )
        ]

    def row_weights(
        self, subset: int, picks: Sequence[np.ndarray], fan_outs: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return the subset's indicators over the fan-outs of the tables left out (Theorem 2)."""
        present = [picks[table] != ABSENT for table in _members(subset)]
        weights = np.all(present, axis=0).astype(np.float64)
        for key in dividing_keys(self._keys, subset):
            weights /= fan_outs[key]
        return weights

    def inner_size(self, subset: int) -> float:
        tables = _members(subset)
        return float(self._inner_rows(min(tables), None, tables).sum())

    def _inner_rows(self, table: int, parent: int | None, tables: set[int]) -> np.ndarray:
        rows = np.ones(self._sample.tables[table].size)
        for key in self._keys_of(table, parent):
            for other in self._others(key):
                if self._keys[other].table in tables:
                    below = self._inner_rows(self._keys[other].table, other, tables)
                    rows *= np.append(self._sum_by_id(other, below), 0)[self._sample.key_ids[key]]
        return rows

    def _count(self, table: int, parent: int | None) -> None:
        self._parent_key[table] = parent
        rows = np.ones(self._sample.tables[table].size, dtype=np.int64)
        for key in self._keys_of(table, parent):
            per_id = np.ones(len(self._sample.key_rows[key]), dtype=np.int64)
            for other in self._others(key):
                self._count(self._keys[other].table, other)
                self._below_key[other] = self._sum_by_id(
                    other, self._below_row[self._keys[other].table]
                )
                per_id = _product(per_id, self._below_key[other].clip(1))
            self._below_key[key] = per_id
            rows = _product(rows, np.append(per_id, 1)[self._sample.key_ids[key]])
        self._below_row[table] = rows

    def _find_starts(self) -> Iterator[tuple[bool, int, np.ndarray, np.ndarray]]:
        """Find what no row above leads to: the root's rows, NULL keys, and dangling keys."""
        for table, parent in self._parent_key.items():
            rows = np.arange(self._sample.tables[table].size)
            if parent is not None:
                rows = rows[self._sample.key_ids[parent] == ABSENT]
            yield False, table, rows, self._below_row[table][rows]
            for key in self._keys_of(table, parent):
                ids = np.flatnonzero(self._sample.key_rows[key] == 0)
                yield True, key, ids, self._below_key[key][ids]

    def _descend_table(
        self,
        table: int,
        rows: np.ndarray,
        numbers: np.ndarray,
        places: np.ndarray,
        picks: list[np.ndarray],
    ) -> None:
        picks[table][places] = rows
        for key in self._keys_of(table, self._parent_key[table]):
            ids = self._sample.key_ids[key][rows]
            numbers, digits = np.divmod(numbers, np.append(self._below_key[key], 1)[ids])
            has_key = ids != ABSENT
            self._descend_key(key, ids[has_key], digits[has_key], places[has_key], picks)

    def _descend_key(
        self,
        key: int,
        ids: np.ndarray,
        numbers: np.ndarray,
        places: np.ndarray,
        picks: list[np.ndarray],
    ) -> None:
        for other in self._others(key):
            table, below = self._keys[other].table, self._below_key[other]
            numbers, digits = np.divmod(numbers, below[ids].clip(1))
            matched = below[ids] > 0
            order = np.argsort(self._sample.key_ids[other], kind="stable")
            order = order[self._sample.key_ids[other][order] != ABSENT]
            sizes = self._below_row[table][order]
            targets = ((below.cumsum() - below)[ids] + digits)[matched]
            found = np.searchsorted(sizes.cumsum(), targets, side="right")
            remainders = targets - (sizes.cumsum() - sizes)[found]
            self._descend_table(table, order[found], remainders, places[matched], picks)

    def _sum_by_id(self, key: int, amounts: np.ndarray) -> np.ndarray:
        sums = np.zeros(len(self._sample.key_rows[key]) + 1, dtype=amounts.dtype)
        np.add.at(sums, self._sample.key_ids[key], amounts)  # ABSENT lands in the last place
        return sums[:-1]

    def _keys_of(self, table: int, except_for: int | None) -> list[int]:
        return [n for n, key in enumerate(self._keys) if key.table == table and n != except_for]

    def _others(self, key: int) -> list[int]:
        return [n for n, k in enumerate(self._keys) if k.link == self._keys[key].link and n != key]


def _members(subset: int) -> set[int]:
    return {table for table in range(subset.bit_length()) if subset >> table & 1}


def _are_connected(keys: Sequence[JoinKey], tables: Collection[int]) -> bool:
    links = ([key.table for key in keys if key.link == link] for link in {k.link for k in keys})
    return len(components(tables, links)) == 1


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if (first.astype(np.float64) * second).sum() > _MOST_ROWS / MAX_GLOBAL_TABLES:
        raise TrainingError("The full outer join is too large to count. Use strategy 'keys'.")
    return first * second
