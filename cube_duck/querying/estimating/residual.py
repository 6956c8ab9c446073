"""Measure what a tree of keys leaves out: cycles, comparisons and the subqueries that use them.

All of it is checked together on rows drawn along the join, so two comparisons of the same columns
are one band. More rows are drawn until enough have passed, or until they are the whole join.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Protocol

import numpy as np

from cube_duck.model.joins.drawing import Draw, Drawable, EqualKeys, KeyEnd, extended
from cube_duck.model.joins.passing import MessagePassing
from cube_duck.model.joins.schema import End, JoinQuery
from cube_duck.model.synthetic import seeded
from cube_duck.model.table import Selection
from cube_duck.querying.estimating.bags import chance_of_any
from cube_duck.querying.estimating.joined_rows import bind_to_rows, connecting
from cube_duck.querying.estimating.parts import CheckedMatch, Part, owners_of
from cube_duck.querying.filters.evaluation import Evaluator
from cube_duck.querying.plan.terms import Leaf, Term, columns_in
from cube_duck.querying.sql.expressions import Expression, chain
from cube_duck.support.graphs import equivalence_classes

_FIRST_ROWS, _MOST_ROWS = 2**13, 2**19
_ENOUGH = 200  # rows that pass, which measure a share to within about 7%
_PAIRS_PER_ROW = 4  # of a subquery's rows with the outer ones


class PartCounter(Protocol):
    def rows(self, term: Term) -> float: ...
    def join_query(self, part: Part) -> JoinQuery: ...


class Residual:
    def __init__(self, counter: PartCounter, evaluator: Evaluator, part: Part) -> None:
        self._counter = counter
        self._evaluator = evaluator
        self._part = part
        self._relations: dict[Leaf, Drawable] = {}
        self._owners: dict[Leaf, Part] = {}
        self._subqueries: dict[Part, tuple[list[Drawable], EqualKeys]] = {}

    def share(self, query: JoinQuery, rows: float) -> float:
        """Return the share that passes of the part's tree, which has these `rows`."""
        if (share := self._measured(query, rows) if rows else 0) is None:
            # The model expects rows, but too few for any to be drawn.
            shared = [key._replace(extra=()) for key in query.shared_keys]
            query = JoinQuery(query.tables, [Selection([{}])] * len(query.tables), shared)
            share = self._measured(query, self._part.candidate.loaded.model.join_rows(query))
        return min(share or 0, 1)

    def _measured(self, query: JoinQuery, rows: float) -> float | None:
        part, most = self._part, _FIRST_ROWS
        relations, equal = self._prepare(part, query, (), exists=False)
        if not all(relation.size for relation in relations):
            return None
        while True:
            draw = extended(Draw.of({}, 1), relations, equal, most)
            chances = self._chances(draw, part.conditions, part.checked, most)
            hits = int(np.count_nonzero(chances))
            if hits >= _ENOUGH or draw.is_whole or most == _MOST_ROWS:
                break
            most = min(most * max(3 * _ENOUGH // max(2 * hits, 1), 2), _MOST_ROWS)
        weights = draw.scales * draw.factors
        passing = float((weights * chances).sum())
        if part.closing:  # the draw has left out the tree's rows that close no cycle
            return passing * math.prod(relation.table.weight for relation in relations) / rows
        return passing / weights.sum() if len(draw) else None

    def _prepare(
        self, part: Part, query: JoinQuery, needed: Collection[Leaf], exists: bool
    ) -> tuple[list[Drawable], EqualKeys]:
        """Return the relations that must be drawn, and their equal keys. The rest send messages."""
        read = {*needed, *_leaves_read(part)}
        core = connecting({r for r, leaf in enumerate(part.leaves) if leaf in read}, part)
        passing = MessagePassing(part.keys_model, query, exists)
        self._owners |= owners_of(part)
        for relation in core:
            table = part.candidate.loaded.synthetic.get(part.tables[relation]).rows
            selected = table.selected(passing.beyond_keys[relation])
            self._relations[part.leaves[relation]] = Drawable(table, selected)
        equal = [[self._end(part, end) for end in pair] for pair in part.closing]
        for shared in query.shared_keys:
            if drawn := sorted(core & shared.keys.keys()):
                ends = [self._end(part, (relation, shared.keys[relation])) for relation in drawn]
                equal.append(ends)
                if passing.has_news(shared, drawn):
                    ends[0].relation.receive(ends[0], passing.gather(shared, drawn))
        for match in part.checked:
            keyed = (match.part.leaves[relation] for _, (relation, _) in match.keys)
            inner = {*keyed, *_leaves_of(match.conditions)}
            relations, keys = self._prepare(
                match.part, self._counter.join_query(match.part), inner, exists=True
            )
            across = [[self._end(part, a), self._end(match.part, b)] for a, b in match.keys]
            self._subqueries[match.part] = relations, [*keys, *across]
        return [self._relations[part.leaves[r]] for r in sorted(core)], equivalence_classes(equal)

    def _end(self, part: Part, end: End) -> KeyEnd:
        model, (relation, key) = part.keys_model, end
        drawable = self._relations[part.leaves[relation]]
        return KeyEnd(drawable, model.hidden_columns[key], model.link_of(key))

    def _chances(
        self,
        draw: Draw,
        conditions: Sequence[Expression],
        matches: Sequence[CheckedMatch],
        most: int,
    ) -> np.ndarray:
        """Return the chance that each row passes some conditions, and semi and anti joins."""
        chances = np.ones(len(draw))
        if conditions and len(draw):
            rows = {leaf: draw.rows[r] for leaf, r in self._relations.items() if r in draw.rows}
            condition = chain("and", conditions)
            chances *= self._evaluator.passing(*bind_to_rows(condition, rows, self._owners))
        for match in matches:
            left = np.flatnonzero(chances)
            found = self._matched(draw.take(left), match, min(_PAIRS_PER_ROW * most, _MOST_ROWS))
            chances[left] *= 1 - found if match.negated else found
        return chances

    def _matched(self, outer: Draw, match: CheckedMatch, most: int) -> np.ndarray:
        """Return the chance that each row has a partner.

        If the pairs are too many, a sample of them settles most rows. Some of the others then try
        all their partners, and stand for the rest.
        """
        relations, equal = self._subqueries[match.part]
        conditions = [*match.part.conditions, *match.conditions]
        share = min(self._counter.rows(match.rest), 1)

        def partners(draw: Draw, tried: np.ndarray | None) -> tuple[Draw, np.ndarray, np.ndarray]:
            pairs = extended(Draw.of(draw.rows, len(draw)), relations, equal, most, tried)
            passing = self._chances(pairs, conditions, match.part.checked, _FIRST_ROWS)
            chances = share * pairs.factors * passing
            return pairs, chances, chance_of_any(pairs.origins, chances, len(draw))

        pairs, chances, found = partners(outer, None)
        if pairs.is_whole:
            hits = np.bincount(pairs.origins, chances > 0, len(outer))
            drawn_share = 1 / math.prod(relation.table.weight for relation in relations)
            return np.where(hits, found, _with_unseen_partners(hits, drawn_share))
        if len(left := seeded(8).permutation(np.flatnonzero(found < 1))):
            *_, thorough = partners(outer.take(left), tried := np.ones(len(left), bool))
            found[left] = np.where(tried, thorough, thorough[tried].mean())
        return found


def _with_unseen_partners(hits: np.ndarray, drawn_share: float) -> float:
    """Return the share of the rows without a synthetic partner that have a real one.

    A large table has only some of its rows drawn. The estimator is that of Chao and Lin (2012).
    """
    none, one, two = (np.count_nonzero(hits == count) for count in range(3))
    if drawn_share == 1 or not none or not one:
        return 0
    return float(min(one**2 / (2 * two + one * drawn_share / (1 - drawn_share)) / none, 1))


def _leaves_read(part: Part) -> Iterator[Leaf]:
    """Yield the leaves that a part's residual reads."""
    yield from (part.leaves[relation] for pair in part.closing for relation, _ in pair)
    yield from _leaves_of(part.conditions)
    for match in part.checked:
        yield from (part.leaves[relation] for (relation, _), _ in match.keys)
        yield from _leaves_of(match.conditions)


def _leaves_of(conditions: Sequence[Expression]) -> Iterator[Leaf]:
    return (column.leaf for condition in conditions for column in columns_in(condition))
