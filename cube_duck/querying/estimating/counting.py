"""Count one term: multiply its parts' rows by each other, and by the guessed selectivities."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import Protocol

import numpy as np

from cube_duck.model.joins.links import Message
from cube_duck.model.joins.passing import MessagePassing
from cube_duck.model.joins.schema import JoinQuery, SharedKey
from cube_duck.querying.estimating.parts import Part, SemiJoin
from cube_duck.querying.estimating.residual import Residual
from cube_duck.querying.estimating.resolving import ResolvedTerm, Resolver
from cube_duck.querying.plan.terms import Guess, Leaf, LeafValue, Match, Term


class Guesses(Protocol):
    def share(self, guesses: Sequence[Guess]) -> float: ...
    def match_share(self, match: Match) -> float: ...


class TermCounter:
    def __init__(self, resolver: Resolver, guesses: Guesses) -> None:
        self._resolver = resolver
        self._statistics = resolver.statistics
        self._guesses = guesses

    def rows(self, term: Term) -> float:
        if (weighted := self._statistics.constants.replace_leaf(term)) is not None:
            return math.fsum(weight * self.rows(rest) for weight, rest in weighted)
        resolved = self.resolve(term)
        sizes = [*map(self.part_rows, resolved.parts), *map(self.bare_rows, resolved.bare)]
        return math.prod(sorted(sizes)) * self.share(resolved, resolved.term.all_guesses)

    def resolve(self, term: Term, wanted: Collection[LeafValue] = ()) -> ResolvedTerm:
        resolved = self._resolver.resolve(term, wanted)
        for guess in resolved.term.all_guesses:
            self._resolver.note(guess.error)
        return resolved

    def share(self, resolved: ResolvedTerm, guesses: Sequence[Guess]) -> float:
        """Return the share of rows that pass these guesses, and all else that is in no part."""
        shares = map(self._guesses.match_share, resolved.matches)
        return self._guesses.share([*guesses, *resolved.guesses]) * math.prod(shares)

    def part_rows(self, part: Part) -> float:
        rows = part.candidate.loaded.model.join_rows(query := self.join_query(part))
        if not part.has_residual:
            return rows
        return rows * Residual(self, self._statistics.evaluator, part).share(query, rows)

    def residual_share(self, part: Part) -> float:
        """Return the share of the rows of a part's tree that pass its residual."""
        rows = part.has_residual and part.candidate.loaded.model.join_rows(self.join_query(part))
        return self.part_rows(part) / rows if rows else 1

    def bare_rows(self, leaf: Leaf) -> float:
        rows = self._statistics.constants.count(leaf.node)
        return self._statistics.planned_rows(leaf.node.sql) if rows is None else rows

    def join_query(self, part: Part) -> JoinQuery:
        """Return a part's join, with each semi or anti join as one more message on its key."""
        shared_keys = list(part.shared_keys)
        for attached in part.attached:
            place = _place_of_key(part, shared_keys, attached.relation, attached.key)
            chances = self._match_chances(attached)
            message = chances._replace(rows=1 - chances.rows) if attached.negated else chances
            shared_keys[place] = shared_keys[place]._replace(
                extra=(*shared_keys[place].extra, message)
            )
        return JoinQuery(part.tables, part.selections, shared_keys)

    def _match_chances(self, attached: SemiJoin) -> Message:
        part, rest = attached.part, attached.rest
        shared_keys = list(self.join_query(part).shared_keys)
        root = shared_keys[
            _place_of_key(part, shared_keys, attached.part_relation, attached.part_key)
        ]
        query = JoinQuery(part.tables, part.selections, shared_keys)
        chances = MessagePassing(part.keys_model, query, exists=True).gather(root).without_null()
        share = min(self.rows(rest), 1) * self.residual_share(part)
        if share < 1 and (rest.all_guesses or part.has_residual):
            rows = MessagePassing(part.keys_model, query).gather(root).rows
            return chances._replace(rows=any_passing(chances.rows, rows, share))
        return chances._replace(rows=chances.rows * share)


def any_passing(chances: np.ndarray, rows: np.ndarray, share: float) -> np.ndarray:
    """Return the chance that any row is in a share, from the chance and the mean of any."""
    given_any = (rows / chances.clip(1e-300)).clip(1)
    return chances * (1 - (1 - min(share, 1)) ** given_any)


def _place_of_key(part: Part, shared_keys: list[SharedKey], relation: int, key: int) -> int:
    """Find a relation's key among the shared ones, or else add it for that one alone."""
    for place, shared in enumerate(shared_keys):
        if shared.keys.get(relation) == key:
            return place
    shared_keys.append(SharedKey(part.keys_model.keys[key].link, {relation: key}))
    return len(shared_keys) - 1
