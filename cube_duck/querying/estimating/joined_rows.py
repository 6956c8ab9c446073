"""Join the synthetic rows of some of a part's tables. The other tables enter as messages."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cube_duck.database.values import mixed
from cube_duck.model.joins.links import Link, Message
from cube_duck.model.joins.passing import MessagePassing
from cube_duck.model.joins.schema import JoinQuery, SharedKey
from cube_duck.querying.estimating.bags import chance_of_any, distinct
from cube_duck.querying.estimating.parts import Part, bind_to_parts
from cube_duck.querying.filters.synthetic import SyntheticColumn, SyntheticTable, combined
from cube_duck.querying.plan.terms import Leaf, LeafColumn
from cube_duck.querying.sql.expressions import Expression

_FEW_ROWS, _MOST_ROWS = 2**17, 2**18  # of a join, which is sampled beyond that
_MANY_VALUES = 2**15  # so many of a grouped column can be sampled, however skewed it is


@dataclass(frozen=True)
class JoinedRows:
    """These are joined synthetic rows. One can stand for several that agree in all that matters."""

    rows: Mapping[Leaf, np.ndarray]
    chances: np.ndarray  # that it has a row in the tables left out
    counts: np.ndarray  # of the real join's rows
    draws: np.ndarray  # how many synthetic rows it stands for
    drawn_share: float = 1.0  # of the real rows, for the tables whose values can repeat
    scale: float = 1.0  # real rows per synthetic one, for the tables whose rows are all distinct
    table_rows: int = 0  # the synthetic rows of its tables

    @classmethod
    def of_one_row(cls) -> JoinedRows:
        return cls({}, *np.ones((3, 1)))

    def merged(self, codes: np.ndarray) -> tuple[JoinedRows, np.ndarray]:
        """Return a row for each code, and where it was."""
        firsts, places = distinct(codes)
        size = len(firsts)
        merged = replace(
            self,
            rows={leaf: rows[firsts] for leaf, rows in self.rows.items()},
            chances=chance_of_any(places, self.chances, size),
            counts=np.bincount(places, self.counts, size),
            draws=np.bincount(places, self.draws, size),
        )
        return merged, firsts

    def joined(self, keys: np.ndarray, other: JoinedRows, other_keys: np.ndarray) -> JoinedRows:
        """Join two sets of rows, and keep a sample of them if they far outnumber their tables."""
        order = (np.sort(other_keys.astype(np.int64) << 32 | np.arange(len(other_keys)))).astype(
            np.int32
        )
        sizes = np.bincount(other_keys, minlength=keys.max(initial=0) + 1)
        ends, totals = sizes.cumsum()[keys], sizes[keys].cumsum()
        total = int(totals[-1]) if len(totals) else 0
        table_rows = self.table_rows + other.table_rows
        share = min(np.clip(2 * table_rows, _FEW_ROWS, _MOST_ROWS) / max(total, 1), 1)
        picks = np.arange(round(total * share))
        if share < 1:
            edges = np.linspace(0, total, len(picks) + 1).astype(np.int64)
            picks = np.random.default_rng(0).integers(edges[:-1], edges[1:])
        left = totals.searchsorted(picks.clip(max=total - 1), "right")
        right = order[ends[left] - (totals[left] - picks).clip(1)]
        rows = {leaf: picked[left] for leaf, picked in self.rows.items()}
        return JoinedRows(
            rows | {leaf: picked[right] for leaf, picked in other.rows.items()},
            self.chances[left] * other.chances[right],
            self.counts[left] * other.counts[right] / share,
            self.draws[left] * other.draws[right] if share == 1 else np.ones(len(left)),
            self.drawn_share * other.drawn_share * share,
            self.scale * other.scale,
            table_rows,
        )

    def crossed(self, other: JoinedRows) -> JoinedRows:
        if not self.rows:
            return other
        return self.joined(np.zeros(len(self.counts), int), other, np.zeros(len(other.counts), int))


class RowJoiner:
    """A joiner joins a part's synthetic rows for some `values`, and for each row of `whole`.

    If it `may_skip`, it takes only some of the groups that are very many, with all their rows.
    """

    def __init__(
        self,
        part: Part,
        query: JoinQuery,
        values: Sequence[Expression],
        whole: Collection[Leaf],
        may_skip: bool,
    ) -> None:
        self._part, self._whole, self._query = part, whole, query
        parts = dict.fromkeys(part.leaves, part)
        self._columns = {key for value in values for key in bind_to_parts(value, parts)[0]}
        plain = (value for value in values if isinstance(value, LeafColumn))
        self._keys = [key for value in plain for key in bind_to_parts(value, parts)[0]]
        self._may_skip = may_skip
        self._known: dict[tuple[int, int], tuple[np.ndarray, list[Message]]] = {}
        needed = {*whole, *(leaf for leaf, _ in self._columns)}
        self._core = connecting({r for r, leaf in enumerate(part.leaves) if leaf in needed}, part)
        self._passings = [
            MessagePassing(part.keys_model, self._query, exists)
            for exists in ((True, False) if self._query.shared_keys else ())
        ]

    def frame(self) -> JoinedRows:
        """Start from the fewest rows, and take of each further table only those that can match."""
        passing = {relation: self._passing(relation) for relation in sorted(self._core)}
        reached = [min(passing, key=lambda relation: np.count_nonzero(passing[relation]))]
        frame = self._relation(reached[0], passing.pop(reached[0]))
        for relation in reached:
            for shared in self._keys_of(relation):
                for other in sorted(self._core & shared.keys.keys() - set(reached)):
                    keys = self._key_ids(frame, relation, shared)
                    is_wanted = np.zeros(len(self._link(shared).classes) + 1, bool)
                    is_wanted[keys] = True
                    matching = passing.pop(other) & is_wanted[self._all_ids(other, shared)]
                    added = self._relation(other, matching)
                    frame = frame.joined(keys, added, self._key_ids(added, other, shared))
                    reached.append(other)
        return frame

    def _passing(self, relation: int) -> np.ndarray:
        filters = self._passings[0].beyond_keys if self._passings else self._query.filters
        rows = self._table(relation).rows
        passing = rows.selected(filters[relation])
        passing = np.ones(rows.size, bool) if passing is None else passing
        for shared in self._keys_of(relation):
            passing = passing & self._messages(relation, shared)[0][self._all_ids(relation, shared)]
        return passing

    def _messages(self, relation: int, shared: SharedKey) -> tuple[np.ndarray, list[Message]]:
        if (label := (relation, shared.keys[relation])) not in self._known:
            self._known[label] = self._received(relation, shared)
        return self._known[label]

    def _received(self, relation: int, shared: SharedKey) -> tuple[np.ndarray, list[Message]]:
        """Return which keys can match, with their chances and rows in the tables left out."""
        members, link = self._core & shared.keys.keys(), self._link(shared)
        is_joined = len(members) > 1
        if relation != min(members) or (
            is_joined and not self._passings[0].has_news(shared, members)
        ):
            return np.arange(len(link.classes) + 1) < len(link.classes), []
        messages = [passing.gather(shared, members) for passing in self._passings]
        return Message(messages[0].rows > 0, messages[0].per_key).by_key(link), messages

    def _some_groups(self, relation: int, rows: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the rows of a share of the groups, and that share. A smaller one is among them."""
        leaf, table = self._part.leaves[relation], self._table(relation)
        if not self._may_skip or len(rows) <= _FEW_ROWS:
            return rows, 1
        codes, share = rows, 2.0 ** np.floor(np.log2(_FEW_ROWS / len(rows)))
        if leaf not in self._whole:
            columns = [table.column(p, True).values for owner, p in self._keys if owner is leaf]
            if not columns:
                return rows, 1
            values = max(columns, key=lambda values: len(values.keys))
            codes = values.codes[rows]
            sizes = np.bincount(codes)
            if np.count_nonzero(sizes) < _MANY_VALUES or sizes.max() > _FEW_ROWS:
                return rows, 1
        return rows[mixed(codes.astype(np.uint64)) < np.uint64(share * 2**64)], share

    def _relation(self, relation: int, passing: np.ndarray) -> JoinedRows:
        leaf, table = self._part.leaves[relation], self._table(relation)
        rows, share = self._some_groups(relation, np.flatnonzero(passing))
        chances, counts, draws = np.ones((3, len(rows)))
        for shared in self._keys_of(relation):
            ids, link = self._all_ids(relation, shared)[rows], self._link(shared)
            for amounts, message in zip(
                (chances, counts), self._messages(relation, shared)[1], strict=False
            ):
                amounts *= message.rows[ids if message.per_key else link.classes_and_null[ids]]
        weight, size = table.rows.weight, table.rows.size
        counts *= weight / share
        frame = JoinedRows({leaf: rows}, chances, counts, draws, scale=1 / share, table_rows=size)
        if leaf in self._whole:
            return replace(frame, scale=weight / share)
        return self._condensed(replace(frame, drawn_share=1 / weight), relation)

    def _condensed(self, frame: JoinedRows, relation: int) -> JoinedRows:
        """Merge the rows that agree in all that matters."""
        leaf = self._part.leaves[relation]
        table = self._table(relation)
        places = sorted(place for owner, place in self._columns if owner is leaf)
        codes = [table.column(place, True).values.codes[frame.rows[leaf]] for place in places]
        codes += [
            self._key_ids(frame, relation, shared)
            for shared in self._keys_of(relation)
            if len(self._core & shared.keys.keys()) > 1
        ]
        return frame.merged(combined(codes, len(frame.counts)))[0]

    def _key_ids(self, frame: JoinedRows, relation: int, shared: SharedKey) -> np.ndarray:
        return self._all_ids(relation, shared)[frame.rows[self._part.leaves[relation]]]

    def _all_ids(self, relation: int, shared: SharedKey) -> np.ndarray:
        hidden = self._part.keys_model.hidden_columns[shared.keys[relation]]
        return self._table(relation).rows.key_ids(hidden, self._link(shared))

    def _link(self, shared: SharedKey) -> Link:
        return self._part.keys_model.links[shared.link]

    def _keys_of(self, relation: int) -> list[SharedKey]:
        return [shared for shared in self._query.shared_keys if relation in shared.keys]

    def _table(self, relation: int) -> SyntheticTable:
        return self._part.candidate.loaded.synthetic.get(self._part.tables[relation])


def bind_to_rows(
    value: Expression, rows: Mapping[Leaf, np.ndarray], parts: Mapping[Leaf, Part]
) -> tuple[list[SyntheticColumn], Expression]:
    """Return the columns that a value reads of some joined rows, and the value in their terms."""
    (found, bound), columns = bind_to_parts(value, parts), []
    for leaf, place in found:
        candidate = parts[leaf].candidate
        column = candidate.loaded.synthetic.get(candidate.table_of(leaf)).column(place, True)
        columns.append(column.take(rows[leaf], f"{leaf.alias}.{column.column.name}"))
    return columns, bound


def connecting(needed: set[int], part: Part) -> set[int]:
    """Return the needed relations, and those on the paths between them."""
    kept = set(range(len(part.leaves)))

    def is_an_end(relation: int) -> bool:
        return (
            sum(relation in k.keys and len(kept & k.keys.keys()) > 1 for k in part.shared_keys) <= 1
        )

    while ends := [relation for relation in sorted(kept - needed) if is_an_end(relation)]:
        kept.remove(ends[0])
    return kept
