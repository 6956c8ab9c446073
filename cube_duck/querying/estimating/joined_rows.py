"""Join the synthetic rows of some of a part's tables. The other tables enter as messages."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cube_duck.model.joins.passing import MessagePassing
from cube_duck.model.joins.schema import JoinQuery, SharedKey
from cube_duck.model.synthetic import MOST_ROWS
from cube_duck.querying.estimating.bags import chance_of_any
from cube_duck.querying.estimating.parts import Part, bind_to_parts
from cube_duck.querying.filters.synthetic import SyntheticColumn, SyntheticTable, combined
from cube_duck.querying.plan.terms import Leaf
from cube_duck.querying.sql.expressions import Expression

_FEW_ROWS = 2**17  # a join of so many is never sampled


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
        _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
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
        order = np.argsort(other_keys, kind="stable")
        starts, ends = (other_keys[order].searchsorted(keys, side) for side in ("left", "right"))
        totals = (ends - starts).cumsum()
        total = int(totals[-1]) if len(totals) else 0
        table_rows = self.table_rows + other.table_rows
        share = min(np.clip(2 * table_rows, _FEW_ROWS, 2 * MOST_ROWS) / max(total, 1), 1)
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
        return self.joined(np.zeros(len(self.counts)), other, np.zeros(len(other.counts)))


class RowJoiner:
    """A joiner joins a part's synthetic rows for some `values`, and for each row of `whole`."""

    def __init__(
        self,
        part: Part,
        query: JoinQuery,
        values: Sequence[Expression],
        whole: Collection[Leaf],
    ) -> None:
        self._part, self._whole, self._query = part, whole, query
        parts = dict.fromkeys(part.leaves, part)
        self._columns = {key for value in values for key in bind_to_parts(value, parts)[0]}
        needed = {*whole, *(leaf for leaf, _ in self._columns)}
        self._core = connecting({r for r, leaf in enumerate(part.leaves) if leaf in needed}, part)
        self._passings = [
            MessagePassing(part.keys_model, self._query, exists)
            for exists in ((True, False) if self._query.shared_keys else ())
        ]

    def frame(self) -> JoinedRows:
        reached = [min(self._core)]
        frame = self._relation(reached[0])
        for relation in reached:
            for shared in self._keys_of(relation):
                for other in sorted(self._core & shared.keys.keys() - set(reached)):
                    added, keys = self._relation(other), self._key_ids(frame, relation, shared)
                    frame = frame.joined(keys, added, self._key_ids(added, other, shared))
                    reached.append(other)
        return frame

    def _relation(self, relation: int) -> JoinedRows:
        leaf, table = self._part.leaves[relation], self._table(relation)
        selection = (self._passings[0].beyond_keys if self._passings else self._query.filters)[
            relation
        ]
        passing = table.rows.selected(selection)
        rows = np.arange(table.rows.size) if passing is None else np.flatnonzero(passing)
        frame = JoinedRows({leaf: rows}, *np.ones((3, len(rows))))
        chances, counts = frame.chances, frame.counts
        for shared in self._keys_of(relation):
            ids, members = self._key_ids(frame, relation, shared), self._core & shared.keys.keys()
            if relation != min(members):
                chances *= ids >= 0
                continue
            link = self._part.keys_model.links[shared.link]
            for amounts, messages in zip((chances, counts), self._passings, strict=True):
                amounts *= messages.gather(shared, members).by_key(link)[ids]
        kept, weight = chances > 0, table.rows.weight
        frame = JoinedRows(
            {leaf: rows[kept]},
            chances[kept],
            counts[kept] * weight,
            frame.draws[kept],
            table_rows=table.rows.size,
        )
        if leaf in self._whole:
            return replace(frame, scale=weight)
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
        model = self._part.keys_model
        ids = self._table(relation).rows.key_ids(
            model.hidden_columns[shared.keys[relation]], model.links[shared.link]
        )
        return ids[frame.rows[self._part.leaves[relation]]]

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
