"""The rows of one term: its parts' rows, times the shares that its guesses pass."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from cube_duck.estimating.resolving import Attached, Part, Resolved, Resolver
from cube_duck.model.joins.keys import KeysModel, Memo, Message, Passing
from cube_duck.model.joins.schema import JoinQuery, Meeting
from cube_duck.query.relational import Group, Node, Opaque
from cube_duck.query.terms import Column, Guess, Leaf, Match, Term, Value, blanks_in, columns_in

EQUAL_SHARE = 0.1  # of the rows, for an equality of values of which nothing is known
_LEAST_UNMATCHED = 0.1  # a guessed anti join passes at least this share


class Counter:
    def __init__(self, resolver: Resolver, node_rows: Callable[[Node], float]) -> None:
        self._resolver = resolver
        self._statistics = resolver.statistics
        self._node_rows = node_rows
        self._memos: dict[str, Memo] = {}

    def rows(self, term: Term) -> float:
        share = self.share([*term.guesses, *term.earlier_guesses])
        resolved = self._resolver.resolve(term)
        sizes = [*map(self.part_rows, resolved.parts), *map(self.bare_rows, resolved.bare)]
        return math.prod(sorted(sizes)) * self.loose_share(resolved) * share

    def part_rows(self, part: Part) -> float:
        loaded, memo = part.candidate.loaded, self._memo(part)
        return loaded.rows(part.tables, part.selections, self.meetings(part), memo)

    def bare_rows(self, leaf: Leaf) -> float:
        if isinstance(leaf.node, Group):
            return 1.0
        if isinstance(leaf.node, Opaque):
            if leaf.node.rows is not None:
                return leaf.node.rows
            self._resolver.note(leaf.node.error)
        return self._statistics.bare_rows(leaf)

    def loose_share(self, resolved: Resolved) -> float:
        """That passes the conditions which are in none of the parts."""
        return self.share(resolved.guesses) * math.prod(map(self._match_share, resolved.matches))

    def share(self, guesses: Sequence[Guess]) -> float:
        return math.prod(map(self._guessed_share, guesses))

    def passing(self, part: Part, meetings: Sequence[Meeting], exists: bool) -> Passing:
        model = part.candidate.loaded.model
        assert isinstance(model, KeysModel)
        query = JoinQuery(part.tables, part.selections, meetings)
        return Passing(model, query, self._memo(part), exists)

    def meetings(self, part: Part) -> list[Meeting]:
        """With each semi or anti join as one more message on its key."""
        meetings = list(part.meetings)
        for attached in part.attached:
            place = _meeting_place(part, meetings, attached.relation, attached.key)
            chances = self._match_chances(attached)
            message = chances.opposite() if attached.negated else chances
            meetings[place] = meetings[place]._replace(extra=(*meetings[place].extra, message))
        return meetings

    def _match_chances(self, attached: Attached) -> Message:
        part, meetings = attached.part, self.meetings(attached.part)
        root = meetings[_meeting_place(part, meetings, attached.part_relation, attached.part_key)]
        chances = self.passing(part, meetings, exists=True).gather(root)._replace(null=0.0)
        share = min(self.rows(attached.rest), 1)
        if share < 1 and (attached.rest.guesses or attached.rest.earlier_guesses):
            rows = self.passing(part, meetings, exists=False).gather(root).rows
            return chances._replace(rows=any_passing(chances.rows, rows, share))
        return chances._replace(rows=chances.rows * share)

    def _match_share(self, match: Match) -> float:
        rows = self.rows(match.term)
        if not match.edges:
            return 1 - min(rows, 1) if match.negated else min(rows, 1)
        # The subquery's values are taken to be among the outer ones, as far as there is room.
        outer, inner = (self._distinct([(edge[side],) for edge in match.edges]) for side in (0, 1))
        share = min(-inner * math.expm1(-rows / inner) / outer, 1)
        return max(1 - share, _LEAST_UNMATCHED) if match.negated else share

    def _guessed_share(self, guess: Guess) -> float:
        self._resolver.note(guess.error)
        share = 1 / self._distinct(guess.equal) if guess.share is None else guess.share
        if guess.part:
            part, whole = map(self._node_rows, guess.part)
            share = min(share * part / whole, 1) if whole else 0.0
        return 1 - share if guess.negated else share

    def _distinct(self, sides: Sequence[Value]) -> float:
        """The values among which equalities choose. Each item has both sides of one."""
        each = [max(self._counts(value), default=1 / EQUAL_SHARE) for value in sides]
        rows = [self._table_rows(column) for value in sides for column in columns_in(value)]
        return max(min(math.prod(each), max(min(rows, default=math.inf), *each)), 1)

    def _counts(self, value: Value) -> list[float]:
        marginals = list(map(self._statistics.marginal, columns := columns_in(value)))
        counts = [float(marginal.distinct_values) for marginal in marginals if marginal]
        bare = [c.leaf for c, marginal in zip(columns, marginals, strict=True) if not marginal]
        bare += [b.leaf for b in blanks_in(value) if b.leaf and not isinstance(b.leaf.node, Group)]
        is_join = len(columns) + len(blanks_in(value)) > 1
        # Joined to another without a model, the smaller table is taken to hold the key.
        return counts or ([min(map(self.bare_rows, bare))] if bare and is_join else [])

    def _table_rows(self, column: Column) -> float:
        marginal = self._statistics.marginal(column)
        return marginal.total_rows if marginal else self.bare_rows(column.leaf)

    def _memo(self, part: Part) -> Memo:
        return self._memos.setdefault(part.candidate.entry.model_id, {})


def any_passing(chances: np.ndarray, rows: np.ndarray, share: float) -> np.ndarray:
    """Of so many expected rows, with this chance of any: the chance that any is in a share."""
    given_any = (rows / chances.clip(1e-300)).clip(1)
    return chances * (1 - (1 - min(share, 1)) ** given_any)


def _meeting_place(part: Part, meetings: list[Meeting], relation: int, key: int) -> int:
    """Adds a meeting of that relation alone if it has none on this key."""
    for place, meeting in enumerate(meetings):
        if meeting.keys.get(relation) == key:
            return place
    model = part.candidate.loaded.model
    assert isinstance(model, KeysModel)
    meetings.append(Meeting(model.keys[key].link, {relation: key}))
    return len(meetings) - 1
