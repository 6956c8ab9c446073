"""Dividing a term into connected parts that one model each can answer, and guesses for the rest."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, field
from itertools import chain

from cube_duck.errors import CubeError, InvalidSQL, UnknownColumn, UnknownModel, UnsupportedSQL
from cube_duck.estimating.parts import Arranger, Part, connected, linked_and_rest, spanning, within
from cube_duck.estimating.statistics import Candidate, Statistics
from cube_duck.model.joins.schema import equivalence_classes
from cube_duck.plan.nodes import Opaque, cannot_know
from cube_duck.plan.terms import Edge, Guess, Leaf, LeafValue, Match, Term
from cube_duck.sql import expressions
from cube_duck.sql.expressions import Expression

REFUSALS = UnsupportedSQL, UnknownModel
FILTER_REFUSALS = UnsupportedSQL, UnknownColumn, InvalidSQL


@dataclass
class Resolved:
    parts: list[Part] = field(default_factory=list)
    bare: list[Leaf] = field(default_factory=list)  # that no model covers
    matches: list[Match] = field(default_factory=list)  # that no model covers, or without edges
    guesses: list[Guess] = field(default_factory=list)


class Resolver:
    """If `strict`, it raises where it would otherwise guess."""

    def __init__(self, statistics: Statistics, strict: bool) -> None:
        self.statistics = statistics
        self.arranger = Arranger(statistics)
        self.guessed: dict[str, CubeError] = {}  # by message
        self.parts: list[Part] = []  # all that it has made
        self._strict = strict

    @property
    def used(self) -> list[Candidate]:
        return list({part.candidate.entry.name: part.candidate for part in self.parts}.values())

    def note(self, error: CubeError) -> None:
        if self._strict:
            raise error
        self.guessed.setdefault(str(error), error)

    def resolve(self, term: Term, wanted: Collection[LeafValue] = ()) -> Resolved:
        """Resolve a term, with models that had better have the `wanted` values too."""
        resolved, pending = Resolved(), list(term.matches)
        for leaves in connected(term.leaves, term.edges):
            piece = within(term, leaves)
            pending = [m for m in pending if not any(m is match for match in piece.matches)]
            try:
                resolved.parts.append(self._part(piece, wanted))
            except REFUSALS as error:
                self.note(error)
                self._piece_by_piece(piece, wanted, resolved)
        if any(match.edges for match in pending):
            self.note(spanning())
        resolved.matches += pending
        for part in resolved.parts:
            self._read_filters(part, term, resolved.guesses)
        return resolved

    def _part(self, term: Term, wanted: Collection[LeafValue]) -> Part:
        leaves, edges, filters = _everything(term)
        for node in (leaf.node for leaf in leaves if not leaf.table):
            raise (
                copy(node.error)
                if isinstance(node, Opaque)
                else cannot_know("a long list in this way")
            )
        refusals = []
        for candidate in self.statistics.candidates(leaves, chain(filters, wanted), edges):
            try:
                return self.arranger.arrange(candidate, term)
            except UnsupportedSQL as refusal:
                refusals.append(refusal)
        raise refusals[0]

    def _piece_by_piece(
        self, term: Term, wanted: Collection[LeafValue], resolved: Resolved
    ) -> None:
        """Keep each edge and match that some model can take with those kept so far."""

        def try_part(piece: Term) -> Part | None:
            try:
                return self._part(piece, wanted)
            except REFUSALS as error:
                refusal[:] = [error]
                return None

        refusal: list[CubeError] = []
        plain, parts = term._replace(edges=(), matches=()), dict[Leaf, tuple[Part, Term]]()
        for leaf in term.leaves:
            if part := try_part(piece := within(plain, [leaf])):
                parts[leaf] = part, piece
            else:
                resolved.bare.append(leaf)
                resolved.guesses += (
                    Guess(refusal[0], restriction.condition) for restriction in piece.restrictions
                )

        def extend(leaves: Iterable[Leaf], added: Term) -> bool:
            if not parts.keys() >= (leaves := set(leaves)):
                return False
            for piece in {
                id(parts[leaf][1]): parts[leaf][1] for leaf in term.leaves if leaf in leaves
            }.values():
                added = piece.times(added)
            if part := try_part(added):
                parts.update(dict.fromkeys(added.leaves, (part, added)))
            return bool(part)

        kept: list[Edge] = []
        for edges in _by_pair(term.edges):
            ends = [key.leaf for key in edges[0]]
            tries = [edges, *([edge] for edge in edges if len(edges) > 1)]
            kept += next((own for own in tries if extend(ends, Term(edges=tuple(own)))), [])
        for edges in _by_pair(term.edges):
            classes = equivalence_classes(kept)
            if left := [e for e in edges if not any(set(e) <= members for members in classes)]:
                equalities = [expressions.chain("=", [key.value for key in edge]) for edge in left]
                resolved.guesses.append(Guess(refusal[0], expressions.chain("and", equalities)))
                kept += left
        for match in term.matches:
            leaves = {edge.left.leaf for edge in match.edges}
            is_in_one = parts.keys() >= leaves and len({id(parts[leaf][0]) for leaf in leaves}) == 1
            if not (is_in_one and extend(leaves, Term(matches=(match,)))):
                resolved.matches.append(match)
        resolved.parts += {id(part): part for part, _ in parts.values()}.values()

    def _read_filters(self, part: Part, term: Term, guesses: list[Guess]) -> None:
        candidate, read = part.candidate, self.statistics.selection
        self.parts.append(part)
        for leaf in part.leaves:
            conditions = [
                restriction.condition
                for restriction in term.restrictions
                if restriction.leaf is leaf
            ]
            try:
                part.selections.append(read(candidate, leaf, conditions))
                continue
            except FILTER_REFUSALS as error:
                self.note(error)
            kept: list[Expression] = []
            for condition in conditions:
                try:
                    read(candidate, leaf, [*kept, condition])
                    kept.append(condition)
                except FILTER_REFUSALS as error:
                    guesses.append(Guess(error, condition))
            part.selections.append(read(candidate, leaf, kept))
        for number, attached in enumerate(part.attached):
            inner = list(attached.rest.guesses)
            self._read_filters(attached.part, attached.rest, inner)
            part.attached[number] = attached._replace(
                rest=attached.rest._replace(guesses=tuple(inner))
            )


def _everything(term: Term) -> tuple[list[Leaf], list[Edge], list[LeafValue]]:
    """Return a term's leaves, edges and filters, with those of the subqueries that hang on it."""
    leaves, edges = list(term.leaves), list(term.edges)
    filters = [LeafValue(*restriction) for restriction in term.restrictions]
    for match in term.matches:
        more = _everything(linked_and_rest(match)[0])
        leaves, filters = leaves + more[0], filters + more[2]
        edges += [*match.edges, *more[1]]
    return leaves, edges, filters


def _by_pair(edges: Sequence[Edge]) -> list[list[Edge]]:
    by_pair: dict[frozenset[Leaf], list[Edge]] = {}
    for edge in edges:
        by_pair.setdefault(frozenset(key.leaf for key in edge), []).append(edge)
    return sorted(by_pair.values(), key=len, reverse=True)
