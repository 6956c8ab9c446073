"""From a relational tree to its terms. Whatever only selects and renames disappears here."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from cube_duck.database.names import fold
from cube_duck.database.types import NUMBERS, find_type
from cube_duck.query.relational import (
    Block,
    Filter,
    Group,
    Join,
    Limit,
    Node,
    Opaque,
    Project,
    Relation,
    Scan,
    SetOperation,
    Source,
    Unknown,
    relations_in,
)
from cube_duck.query.restricting import Restrictor, TooManyTerms, Values, bounded, resolve
from cube_duck.query.terms import (
    NULL,
    Blank,
    Column,
    Guess,
    Leaf,
    Term,
    Value,
    as_column,
    blanks_in,
    unknown,
)

_MOST_LEAVES = 20_000  # a subquery is expanded again for each term around it


class Expander:
    """`is_true` decides a condition that names no column."""

    def __init__(self, is_true: Callable[[str], bool]) -> None:
        self.restrictor = Restrictor(is_true, self.node)
        self._aliases: Counter[str] = Counter()

    def block(self, block: Block, outer: Values) -> list[Term]:
        terms = self.source(block.source, outer) if block.source else [Term(values=outer)]
        return self.restrictor.apply(terms, block.where)

    def source(self, source: Source, outer: Values) -> list[Term]:
        if isinstance(source, Join):
            return self._join(source, outer)
        terms = self.node(source.node, outer, source.alias)
        return [replace(term, values={**outer, source: term.outputs}) for term in terms]

    def node(self, node: Node, outer: Values, alias: str = "") -> list[Term]:
        """Terms with their outputs."""
        match node:
            case Scan(table=table):
                leaf = self._leaf(alias or table.name.name, node)
                outputs = [(Column(leaf, name),) for name in table.types]
                return [Term((leaf,), identity=((leaf, leaf),), values=outer, outputs=outputs)]
            case Opaque(error=error):
                return self._blank_rows(node, Unknown(error, ""), outer, alias)
            case Project(block=block, outputs=expressions):
                return [
                    replace(term, outputs=[resolve(own, term.values) for own in expressions])
                    for term in self.block(block, outer)
                ]
            case Group(keys=keys) if not keys:
                return self._blank_rows(node, unknown("an aggregate", True), outer, alias)
            case Group(input=rows, keys=keys):
                return self.grouped(self.node(rows, outer), keys, object())
            case Filter(input=rows, conditions=conditions):
                return self.restrictor.apply(self.node(rows, outer, alias), conditions)
            case SetOperation(kind="union"):
                return self._union(node, outer)
            case SetOperation(kind=kind, inputs=(rows, _), is_distinct=is_distinct):
                rows = Group(rows.names, rows, range(len(rows.names))) if is_distinct else rows
                return self._part_of(rows, node, kind.upper(), outer)
        assert isinstance(node, Limit)
        return self._part_of(node.input, node, "LIMIT", outer)

    def grouped(self, terms: Sequence[Term], keys: Sequence[int], label: object) -> list[Term]:
        """Terms that get the same `label` share their groups."""
        grouped = []
        for term in terms:
            values = [term.outputs[key] for key in keys]
            identity = tuple(((label, place), value) for place, value in enumerate(values))
            has_blanks = any(map(blanks_in, values))
            if has_blanks and len(terms) == 1 and all(v in values for _, v in term.identity):
                grouped.append(term)  # grouped by these keys already, so the rest follows
                continue
            earlier = term.earlier_guesses + term.guesses
            grouped.append(
                replace(
                    term, identity=identity, is_grouped=True, guesses=(), earlier_guesses=earlier
                )
            )
        return grouped

    def _join(self, join: Join, outer: Values) -> list[Term]:
        lefts, kind, restrictor = self.source(join.left, outer), join.kind, self.restrictor
        if kind not in ("inner", "left", "right", "full", "semi", "anti"):
            cause = unknown(f"a {kind.upper()} JOIN")
            values = _filled(join.right, (Blank(cause),))
            return [t.times(Term(values=values)).plus(Guess(cause.error, 1)) for t in lefts]
        is_lateral = any(relation.is_lateral for relation in relations_in(join.right))
        rights = [] if is_lateral else self.source(join.right, outer)

        def partners(term: Term, others: Sequence[Term]) -> list[Term]:
            seeing = [replace(other, values={**term.values, **other.values}) for other in others]
            return restrictor.apply(seeing, join.conditions)

        terms: list[Term] = []
        for left in lefts:
            found = partners(left, self.source(join.right, left.values) if is_lateral else rights)
            if kind == "semi":
                terms += restrictor.matched(left, found)
            elif kind != "anti":
                terms += map(left.times, found)
            if kind in ("left", "full", "anti"):
                padding = Term(values=_filled(join.right, NULL))
                terms += [t.times(padding) for t in restrictor.unmatched(left, found)]
            terms = bounded(terms)
        for right in rights if kind in ("right", "full") else ():
            padding = Term(values=_filled(join.left, NULL))
            alone = restrictor.unmatched(right, partners(right, lefts))
            terms = bounded([*terms, *(term.times(padding) for term in alone)])
        return terms

    def _union(self, union: SetOperation, outer: Values) -> list[Term]:
        terms, blank = [], (Blank(unknown("a UNION of unknown or unlike columns")),)
        for side, places in zip(union.inputs, union.places, strict=True):
            branch = object(), NULL
            for term in self.node(side, outer):
                outputs = [
                    NULL if n is None else blank if n < 0 else term.outputs[n] for n in places
                ]
                terms.append(replace(term, outputs=outputs, identity=(*term.identity, branch)))
        # DuckDB casts them to one type, which changes how they compare.
        by_place = zip(*(term.outputs for term in terms), strict=True)
        unlike = [len({*map(_kind_of, values)} - {None}) > 1 for values in by_place]
        return bounded(
            replace(t, outputs=[blank if u else v for u, v in zip(unlike, t.outputs, strict=True)])
            for t in terms
        )

    def _part_of(self, whole: Node, part: Node, word: str, outer: Values) -> list[Term]:
        """Taken for a fair sample of the whole."""
        guess = Guess(unknown(f"the rows that {word} keeps").error, 1, part=(part, whole))
        return [term.plus(guess) for term in self.node(whole, outer)]

    def _blank_rows(self, node: Node, cause: Unknown, outer: Values, alias: str) -> list[Term]:
        leaf = self._leaf(alias, node)
        outputs = [(Blank(cause, leaf),)] * _width(node)
        return [Term((leaf,), identity=((leaf, leaf),), values=outer, outputs=outputs)]

    def _leaf(self, alias: str, node: Node) -> Leaf:
        self._aliases[fold(alias)] += 1
        if self._aliases.total() > _MOST_LEAVES:
            raise TooManyTerms
        uses = self._aliases[fold(alias)]
        table = node.table if isinstance(node, Scan) else None
        return Leaf(alias if uses == 1 else f"{alias}#{uses}", table, node)


def _width(node: Node) -> int:
    """Its outputs, with those that only a `Group` above reads."""
    if isinstance(node, Group | Filter):
        return _width(node.input)
    return len(node.outputs if isinstance(node, Project) else node.names)


def _filled(source: Source, value: Value) -> dict[Relation, Sequence[Value]]:
    return {relation: [value] * len(relation.names) for relation in relations_in(source)}


def _kind_of(value: Value) -> object:
    column = as_column(value)
    kind = find_type(column.leaf.table.types[column.name]) if column and column.leaf.table else None
    return kind and (NUMBERS if kind.family in NUMBERS else kind.family)
