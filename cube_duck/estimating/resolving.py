"""Dividing a term into connected parts that one model each can answer, and guesses for the rest."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise, product
from typing import NamedTuple

from cube_duck.database.names import fold
from cube_duck.errors import CubeError, InvalidSQL, UnknownColumn, UnknownModel, UnsupportedSQL
from cube_duck.estimating.statistics import Candidate, Statistics, filtered_columns
from cube_duck.model.joins import schema
from cube_duck.model.joins.keys import KeysModel
from cube_duck.model.joins.schema import Meeting, UntrainedEdge, equivalence_classes
from cube_duck.model.table import Selection, TableModel
from cube_duck.query.collations import has_lookalikes
from cube_duck.query.restricting import OPEN_SHARE
from cube_duck.query.terms import Column, Edge, Guess, Leaf, Match, Restriction, Term

_REFUSALS = UnsupportedSQL, UnknownModel


class Attached(NamedTuple):
    """A semi or anti join, as the keys on which two parts meet."""

    relation: int
    key: int
    part: Part
    part_relation: int
    part_key: int
    negated: bool
    rest: Term  # of the subquery, which is not connected to that part


@dataclass
class Part:
    """Connected leaves. A *relation* is a place in these lists."""

    candidate: Candidate
    leaves: list[Leaf]
    tables: list[int]
    meetings: list[Meeting]
    attached: list[Attached] = field(default_factory=list)
    selections: list[Selection] = field(default_factory=list)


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
        self.guessed: dict[str, CubeError] = {}  # by message
        self.used: dict[str, Candidate] = {}  # by name
        self.depends_on_settings = False
        self._strict = strict

    def note(self, error: CubeError) -> None:
        if self._strict:
            raise error
        self.guessed.setdefault(str(error), error)

    def resolve(self, term: Term, wanted: Collection[Column] = ()) -> Resolved:
        """`wanted` are further columns that a model had better have."""
        resolved = Resolved(bare=[leaf for leaf in term.leaves if not leaf.table])
        pending = list(term.matches)
        for leaves in connected([leaf for leaf in term.leaves if leaf.table], term.edges):
            piece = within(term, leaves)
            pending = [m for m in pending if not any(m is own for own in piece.matches)]
            try:
                resolved.parts.append(self._part(piece, wanted))
            except _REFUSALS as error:
                self.note(error)
                self._piece_by_piece(piece, wanted, resolved)
        for match in pending:
            if match.edges:
                self.note(_spanning())
        resolved.matches += pending
        for part in resolved.parts:
            self._read_filters(part, term, resolved.guesses)
        return resolved

    def _part(self, term: Term, wanted: Collection[Column]) -> Part:
        refusals = []
        leaves, edges, restrictions = _everything(term)
        columns = chain(filtered_columns(restrictions), wanted)
        for candidate in self.statistics.candidates(leaves, columns, edges):
            try:
                return self._arrange(candidate, term)
            except UnsupportedSQL as refusal:
                refusals.append(refusal)
        raise refusals[0]

    def _arrange(self, candidate: Candidate, term: Term) -> Part:
        # The model's order, not the query's, so that the order of writing changes no bit.
        leaves = sorted(term.leaves, key=lambda leaf: (candidate.table_of(leaf), leaf.alias))
        tables = list(map(candidate.table_of, leaves))
        classes = equivalence_classes(term.edges)
        try:
            places = [
                sorted((leaves.index(c.leaf), candidate.place_of(c)) for c in own)
                for own in classes
            ]
            equalities = sorted(pair for own in places for pair in pairwise(own))
            part = Part(candidate, leaves, tables, candidate.loaded.meetings(tables, equalities))
        except UnknownColumn:
            raise self._untrained(candidate, term.edges) from None
        except UntrainedEdge as error:
            columns = candidate.loaded.columns
            edges = [
                Edge(*(Column(leaves[r], columns[tables[r]][c].name) for r, c in pair))
                for pair in error.pairs
            ]
            raise self._untrained(candidate, edges) from None
        part.attached = [self._attach(part, classes, match) for match in term.matches]
        for key in {k for m in part.meetings for k in m.keys.values()} | {
            a.key for a in part.attached
        }:
            self._require_binary(candidate, key)
        return part

    def _attach(self, part: Part, classes: Sequence[set[Column]], match: Match) -> Attached:
        candidate, subquery = part.candidate, match.term
        candidate.loaded.drawn.require_possible()
        model = candidate.loaded.model
        assert isinstance(model, KeysModel)
        linked, rest = _linked(match)
        inner = self._arrange(candidate, linked)
        equal = [*classes, *equivalence_classes(subquery.edges)]

        def on(leaf: Leaf, column: Column) -> Column | None:
            same = next((own for own in equal if column in own), {column})
            return min((c for c in same if c.leaf is leaf), key=lambda c: c.name, default=None)

        refusal = _spanning()
        for (a, outer_leaf), (b, inner_leaf) in product(
            enumerate(part.leaves), enumerate(inner.leaves)
        ):
            ends = [(on(outer_leaf, edge.left), on(inner_leaf, edge.right)) for edge in match.edges]
            edges = [Edge(left, right) for left, right in ends if left and right]
            if len(edges) == len(ends):
                refusal = self._untrained(candidate, edges)
                with suppress(UnknownColumn):
                    pairs = sorted(
                        {(candidate.place_of(x), candidate.place_of(y)) for x, y in edges}
                    )
                    if keys := schema.trained_keys(
                        model.keys, part.tables[a], inner.tables[b], pairs
                    ):
                        return Attached(a, keys[0], inner, b, keys[1], match.negated, rest)
        raise refusal

    def _piece_by_piece(self, term: Term, wanted: Collection[Column], resolved: Resolved) -> None:
        """Keep each edge and match that some model can take with those kept so far."""

        def try_part(piece: Term) -> Part | None:
            try:
                return self._part(piece, wanted)
            except _REFUSALS as error:
                refusal[:] = [error]
                return None

        refusal: list[CubeError] = []
        plain, parts = replace(term, edges=(), matches=()), dict[Leaf, tuple[Part, Term]]()
        for leaf in term.leaves:
            if part := try_part(piece := within(plain, [leaf])):
                parts[leaf] = part, piece
            else:
                resolved.bare.append(leaf)
                resolved.guesses += (_filter_guess(refusal[0], r) for r in piece.restrictions)

        def extend(leaves: Iterable[Leaf], added: Term) -> bool:
            if not parts.keys() >= (leaves := set(leaves)):
                return False
            for piece in dict.fromkeys(parts[leaf][1] for leaf in term.leaves if leaf in leaves):
                added = piece.times(added)
            if part := try_part(added):
                parts.update(dict.fromkeys(added.leaves, (part, added)))
            return bool(part)

        kept: list[Edge] = []
        for edges in _by_pair(term.edges):
            ends = [column.leaf for column in edges[0]]
            tries = [edges, *([edge] for edge in edges if len(edges) > 1)]
            kept += next((own for own in tries if extend(ends, Term(edges=tuple(own)))), [])
        for edges in _by_pair(term.edges):
            classes = equivalence_classes(kept)
            if left := [e for e in edges if not any(set(e) <= own for own in classes)]:
                sides = tuple(tuple(edge) for edge in left)
                resolved.guesses.append(Guess(refusal[0], equal=sides))
                kept += left
        for match in term.matches:
            leaves = {edge.left.leaf for edge in match.edges}
            is_in_one = parts.keys() >= leaves and len({parts[leaf][1] for leaf in leaves}) == 1
            if not (is_in_one and extend(leaves, Term(matches=(match,)))):
                resolved.matches.append(match)
        resolved.parts += {id(part): part for part, _ in parts.values()}.values()

    def _read_filters(self, part: Part, term: Term, guesses: list[Guess]) -> None:
        candidate, read = part.candidate, self.statistics.selection
        self.used[candidate.entry.name] = candidate
        for leaf in part.leaves:
            own = [r for r in term.restrictions if r.leaf is leaf]
            try:
                part.selections.append(read(candidate, leaf, own))
                continue
            except (UnsupportedSQL, UnknownColumn, InvalidSQL) as error:
                self.note(error)
            kept: list[Restriction] = []
            for restriction in own:
                try:
                    read(candidate, leaf, [*kept, restriction])
                    kept.append(restriction)
                except (UnsupportedSQL, UnknownColumn, InvalidSQL) as error:
                    guesses.append(_filter_guess(error, restriction))
            part.selections.append(read(candidate, leaf, kept))
        for number, attached in enumerate(part.attached):
            inner: list[Guess] = []
            self._read_filters(attached.part, attached.rest, inner)
            rest = replace(attached.rest, guesses=(*attached.rest.guesses, *inner))
            part.attached[number] = attached._replace(rest=rest)

    def _require_binary(self, candidate: Candidate, number: int) -> None:
        """Keys were matched byte by byte, which a default collation may no longer do."""
        model = candidate.loaded.model
        assert not isinstance(model, TableModel)
        key = model.keys[number]
        if any(candidate.loaded.columns[key.table][c].type == "VARCHAR" for c in key.columns):
            values = model.links[key.link].values if isinstance(model, KeysModel) else None
            may_differ = not values or has_lookalikes(values.marginal)
            self.depends_on_settings |= may_differ
            if may_differ and self.statistics.evaluator.has_default_collation():
                raise UnsupportedSQL(
                    "Cannot estimate a join on text under a default_collation. Reset that setting."
                )

    def _untrained(self, candidate: Candidate, edges: Sequence[Edge]) -> UnsupportedSQL:
        written = " AND ".join(" = ".join(f"{c.leaf.alias}.{c.name}" for c in e) for e in edges)
        return UnsupportedSQL(
            f"Cannot estimate the join on {written}: model {candidate.entry.name!r} was not "
            f"trained on that edge. Add {self.statistics.joins_to_train(edges)} to the joins of "
            "cube_train_join."
        )


def connected(leaves: Sequence[Leaf], edges: Sequence[Edge]) -> list[list[Leaf]]:
    pairs = [(edge.left.leaf, edge.right.leaf) for edge in edges]
    parts = equivalence_classes([*((leaf, leaf) for leaf in leaves), *pairs])
    return [own for part in parts if (own := [leaf for leaf in leaves if leaf in part])]


def within(term: Term, leaves: Sequence[Leaf]) -> Term:
    """These leaves, with what concerns them alone."""
    return Term(
        tuple(leaves),
        tuple(r for r in term.restrictions if r.leaf in leaves),
        tuple(
            edge for edge in term.edges if edge.left.leaf in leaves and edge.right.leaf in leaves
        ),
        tuple(m for m in term.matches if m.edges and all(e.left.leaf in leaves for e in m.edges)),
    )


def _linked(match: Match) -> tuple[Term, Term]:
    """The piece of a subquery that its edges reach, and the rest with all the filters."""
    term, first = match.term, match.edges[0].right.leaf
    leaves = next((own for own in connected(term.leaves, term.edges) if first in own), None)
    if not leaves:
        raise _spanning()
    linked = within(term, leaves)
    others = tuple(leaf for leaf in term.leaves if leaf not in leaves)
    edges = tuple(edge for edge in term.edges if edge.left.leaf in others)
    matches = tuple(m for m in term.matches if not any(m is own for own in linked.matches))
    return linked, Term(
        others, term.restrictions, edges, matches, term.guesses + term.earlier_guesses
    )


def _everything(term: Term) -> tuple[list[Leaf], list[Edge], list[Restriction]]:
    """With those of the subqueries that hang on it."""
    leaves, edges, restrictions = list(term.leaves), list(term.edges), list(term.restrictions)
    for match in term.matches:
        more = _everything(_linked(match)[0])
        leaves, restrictions = leaves + more[0], restrictions + more[2]
        edges += [*match.edges, *more[1]]
    return leaves, edges, restrictions


def _by_pair(edges: Sequence[Edge]) -> list[list[Edge]]:
    by_pair: dict[frozenset[Leaf], list[Edge]] = {}
    for edge in edges:
        by_pair.setdefault(frozenset(column.leaf for column in edge), []).append(edge)
    return sorted(by_pair.values(), key=len, reverse=True)


def _filter_guess(error: CubeError, restriction: Restriction) -> Guess:
    if " = " in fold(restriction.sql):
        return Guess(error, equal=(restriction.value,))
    return Guess(error, OPEN_SHARE)


def _spanning() -> UnsupportedSQL:
    return UnsupportedSQL(
        "Cannot estimate a subquery or outer join that is matched on columns of several tables, "
        "which is cyclic. Match it on one table's key."
    )
