"""Divide a term into connected parts that one model each can answer, and guess the rest."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import chain

from cube_duck.errors import CubeError, UnknownModel, UnsupportedSQL
from cube_duck.querying.estimating.parts import (
    FILTER_REFUSALS,
    Part,
    PartBuilder,
    connected,
    linked_and_rest,
    spanning,
    within,
)
from cube_duck.querying.estimating.statistics import Candidate, Statistics
from cube_duck.querying.plan.nodes import Opaque, cannot_know
from cube_duck.querying.plan.terms import (
    Edge,
    Guess,
    Leaf,
    LeafValue,
    Match,
    Term,
    by_pair,
    columns_in,
)
from cube_duck.querying.sql import expressions
from cube_duck.querying.sql.expressions import Expression
from cube_duck.support.graphs import equivalence_classes

REFUSALS = UnsupportedSQL, UnknownModel


@dataclass
class ResolvedTerm:
    term: Term  # without the conditions that have gone into its parts
    parts: list[Part] = field(default_factory=list)
    bare: list[Leaf] = field(default_factory=list)  # that no model covers
    matches: list[Match] = field(default_factory=list)  # that no model covers, or without edges
    guesses: list[Guess] = field(default_factory=list)


class Resolver:
    """A resolver finds the models for terms. If `strict`, it raises where it would else guess."""

    def __init__(self, statistics: Statistics, strict: bool, is_quick: bool = False) -> None:
        self.statistics = statistics
        self._builder = PartBuilder(statistics, is_quick)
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

    def resolve(self, term: Term, wanted: Collection[LeafValue] = ()) -> ResolvedTerm:
        """Resolve a term, with models that had better have the `wanted` values too."""
        resolved, pending = ResolvedTerm(term), list(term.matches)
        wanted = [*wanted, *_compared(term)]
        for leaves in connected(term):
            subterm = within(term, leaves)
            pending = [m for m in pending if not any(m is match for match in subterm.matches)]
            try:
                resolved.parts.append(self._part(subterm, wanted))
            except REFUSALS as error:
                self.note(error)
                _PartialCover(partial(self._part, wanted=wanted), error).cover(subterm, resolved)
        if any(match.edges for match in pending):
            self.note(spanning())
        resolved.matches += pending
        for part in resolved.parts:
            self._read_filters(part, term, resolved.guesses)
        if term.all_guesses:
            late, early = (
                tuple(left for guess in guesses if (left := self._claim(guess, resolved.parts)))
                for guesses in (term.guesses, term.earlier_guesses)
            )
            resolved.term = term._replace(guesses=late, earlier_guesses=early)
        return resolved

    def _claim(self, guess: Guess, parts: Sequence[Part]) -> Guess | None:
        """Give a condition across tables to the part that joins them, or else return the guess."""
        try:
            part = next((p for p in parts if self._builder.can_check(guess.condition, p)), None)
        except FILTER_REFUSALS as error:
            return guess._replace(error=error)
        if not part:
            return guess
        part.conditions.append(guess.condition)
        return None

    def _part(self, term: Term, wanted: Collection[LeafValue]) -> Part:
        leaves, edges, filters = _everything(term)
        if node := next((leaf.node for leaf in leaves if not leaf.table), None):
            raise (
                copy(node.error)
                if isinstance(node, Opaque)
                else cannot_know("a long list in this way")
            )
        refusals, lacking = [], []
        for candidate in self.statistics.candidates(leaves, chain(filters, wanted), edges):
            try:
                part = self._builder.build(candidate, term)
            except UnsupportedSQL as refusal:
                refusals.append(refusal)
                continue
            if not part.has_residual or not candidate.untrained(edges):
                return part
            lacking.append(part)  # another model may have been trained on the whole key
        if lacking:
            return lacking[0]
        raise refusals[0]

    def _read_filters(self, part: Part, term: Term, guesses: list[Guess]) -> None:
        candidate, read = part.candidate, self.statistics.selection
        self.parts.append(part)
        for leaf in part.leaves:
            conditions = term.conditions_on(leaf)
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
        part.attached = [m._replace(rest=self._read_inner(m.part, m.rest)) for m in part.attached]
        part.checked = [m._replace(rest=self._read_inner(m.part, m.rest)) for m in part.checked]

    def _read_inner(self, part: Part, rest: Term) -> Term:
        self._read_filters(part, rest, guesses := list(rest.guesses))
        return rest._replace(guesses=tuple(guesses))


class _PartialCover:
    """Several models cover a term that no one can. Each keeps the edges that it was trained on."""

    def __init__(self, make_part: Callable[[Term], Part], refusal: CubeError) -> None:
        self._make_part = make_part
        self._refusal = refusal  # the latest
        self._parts: dict[Leaf, tuple[Part, Term]] = {}

    def cover(self, term: Term, resolved: ResolvedTerm) -> None:
        for leaf in term.leaves:
            if not self._keep(subterm := within(term._replace(edges=(), matches=()), [leaf])):
                resolved.bare.append(leaf)
                resolved.guesses += (
                    Guess(self._refusal, r.condition) for r in subterm.restrictions
                )
        resolved.guesses += self._join(term.edges)
        resolved.matches += [match for match in term.matches if not self._attach(match)]
        resolved.parts += {id(part): part for part, _ in self._parts.values()}.values()

    def _join(self, edges: Sequence[Edge]) -> list[Guess]:
        """Join parts by the edges that a model has, and return guesses for those left over."""
        kept, guesses = list[Edge](), []
        pairs = sorted(by_pair(edges), key=len, reverse=True)
        for pair in pairs:
            ends = [key.leaf for key in pair[0]]
            tries = [pair, *([e] for e in pair if len(pair) > 1)]
            kept += next((key for key in tries if self._extend(ends, Term(edges=tuple(key)))), [])
        for pair in pairs:
            classes = equivalence_classes(kept)
            if left := [edge for edge in pair if not any({*edge} <= equal for equal in classes)]:
                equalities = [edge.equality for edge in left]
                guesses.append(Guess(self._refusal, expressions.chain("and", equalities)))
                kept += left
        return guesses

    def _attach(self, match: Match) -> bool:
        leaves = [edge.left.leaf for edge in match.edges]
        parts = {id(self._parts[leaf][0]) for leaf in leaves if leaf in self._parts}
        return len(parts) == 1 and self._extend(leaves, Term(matches=(match,)))

    def _extend(self, leaves: Sequence[Leaf], added: Term) -> bool:
        if not self._parts.keys() >= set(leaves):
            return False
        subterms = {id(part): subterm for part, subterm in map(self._parts.__getitem__, leaves)}
        return self._keep(reduce(Term.times, [*subterms.values(), added]))

    def _keep(self, term: Term) -> bool:
        try:
            self._parts |= dict.fromkeys(term.leaves, (self._make_part(term), term))
        except REFUSALS as error:
            self._refusal = error
            return False
        return True


def _everything(term: Term) -> tuple[list[Leaf], list[Edge], list[LeafValue]]:
    """Return a term's leaves, edges and filters, with those of the subqueries that hang on it."""
    leaves, edges = list(term.leaves), list(term.edges)
    filters = [LeafValue(*restriction) for restriction in term.restrictions]
    for match in term.matches:
        more = _everything(linked_and_rest(match)[0])
        leaves, filters = leaves + more[0], filters + more[2]
        edges += [*match.edges, *more[1]]
    return leaves, edges, filters


def _compared(term: Term) -> list[LeafValue]:
    """Return the columns that a term's conditions across tables read, in its subqueries too."""
    columns = (column for guess in term.all_guesses for column in columns_in(guess.condition))
    inner = (value for match in term.matches for value in _compared(match.term))
    return [*(LeafValue(column.leaf, column) for column in columns), *inner]
