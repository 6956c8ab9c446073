"""Read a block's FROM and WHERE as a *zone*, within which joins may be done in any order.

A subquery, CTE or view that only joins, filters and renames is merged into the block that reads
it, so that the block's aggregates can move below its joins.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from cube_duck.database.names import fold
from cube_duck.errors import UnsupportedSQL
from cube_duck.querying.optimizer.nulls import is_null_on, rejects
from cube_duck.querying.plan.nodes import (
    ANY_NAME,
    Block,
    FromTree,
    Project,
    Ref,
    Relation,
    Unknown,
    refs_in,
)
from cube_duck.querying.sql.expressions import TRUE, Expression, Unparsed, terms_of
from cube_duck.support.caching import lazy_attribute

JOIN_KINDS = ("inner", "left", "right", "full", "semi", "anti")
Values = Mapping[Relation, Sequence[Expression]]  # what each column of some relations stands for


@dataclass(frozen=True, eq=False)
class Zone:
    """A zone is an inner join of its *units*, to which other joins are then attached."""

    units: tuple[Relation | FullJoin, ...]
    attachments: tuple[Attachment, ...] = ()
    conditions: tuple[Expression, ...] = ()  # of inner joins and of WHERE

    @lazy_attribute
    def inner_zones(self) -> list[Zone]:
        sides = (side for unit in self.units if isinstance(unit, FullJoin) for side in unit.sides)
        return [*sides, *(attachment.right for attachment in self.attachments)]

    @lazy_attribute
    def relations(self) -> list[Relation]:
        own = [unit for unit in self.units if isinstance(unit, Relation)]
        return own + [relation for zone in self.inner_zones for relation in zone.relations]

    def expressions(self) -> Iterator[Expression]:
        """Yield all conditions, also those of the joins and zones within."""
        yield from self.conditions
        for join in *self.units, *self.attachments:
            yield from () if isinstance(join, Relation) else join.on
        for zone in self.inner_zones:
            yield from zone.expressions()

    def times(self, other: Zone) -> Zone:
        return Zone(
            self.units + other.units,
            self.attachments + other.attachments,
            self.conditions + other.conditions,
        )

    def where(self, conditions: Sequence[Expression]) -> Zone:
        """Add conditions. A left join whose padded rows they all drop becomes an inner one."""
        zone = replace(self, conditions=(*self.conditions, *conditions))
        for attachment in self.attachments:
            padded = attachment.right.relations
            if attachment.kind == "left" and any(rejects(test, padded) for test in conditions):
                return zone.with_inner(attachment, attachment.on)
        return zone

    def with_inner(self, attachment: Attachment, on: Sequence[Expression]) -> Zone:
        """Return it with an inner join in place of an attachment."""
        right = attachment.right
        inner = Zone(
            self.units + right.units, self.replacing(attachment, right.attachments).attachments
        )
        return inner.where([*self.conditions, *right.conditions, *on])

    def replacing(self, old: Attachment, new: Sequence[Attachment]) -> Zone:
        """Put some attachments in the place of one, since each may read those before it."""
        kept = (each for other in self.attachments for each in (new if other is old else [other]))
        return replace(self, attachments=tuple(kept))


@dataclass(frozen=True, eq=False)
class Attachment:
    """An attachment is a left, semi or anti join. It can run once all that ON reads is joined."""

    kind: str
    right: Zone
    on: tuple[Expression, ...]


@dataclass(frozen=True, eq=False)
class FullJoin:
    sides: tuple[Zone, Zone]
    on: tuple[Expression, ...]


class FlatBlock:
    """This is a block as one zone. A relation that it merged, or had to rename, is a *copy*."""

    def __init__(self, block: Block, new_alias: Callable[[str], str], merges: bool = True) -> None:
        assert block.source
        self.block = block
        self.merged: list[Block] = []
        self.relations: list[Relation] = []  # in the order written
        self.homes: dict[Relation, Block] = {}  # of each copy: the block whose text has it
        self._new_alias = new_alias
        self._merges = merges
        self._written: dict[Relation, str] = {}
        self._values: dict[Relation, Sequence[Expression]] = {}
        self.zone = self._block(block, self._values, is_padded=False)

    def expand(self, expression: Expression) -> Expression:
        """Return one of the block's expressions in terms of the zone's relations."""
        return substituted(expression, self._values)

    def columns(self, expression: Expression) -> list[Ref]:
        """Return the columns that an expanded expression reads, also through its subqueries."""
        return [column for ref in refs_in(expression) for column in refs_in(self.expand(ref))]

    def copy(self, relation: Relation, home: Block | None = None) -> Relation:
        """Return another use of a relation, under an alias that nothing else has."""
        copy = replace(relation, alias=self._new_alias(relation.alias))
        self.homes[copy] = home or self.homes.get(relation, self.block)
        self._written[copy] = self.written_alias(relation)
        return copy

    def written_alias(self, relation: Relation) -> str:
        return self._written.get(relation, relation.alias)

    def _block(
        self, block: Block, values: dict[Relation, Sequence[Expression]], is_padded: bool
    ) -> Zone:
        def read(source: FromTree, is_padded: bool) -> Zone:
            if isinstance(source, Relation):
                return self._relation(source, block, values, is_padded)
            if source.kind not in JOIN_KINDS:
                raise UnsupportedSQL(f"The query has a {source.kind.upper()} JOIN.")
            left = read(source.left, is_padded or source.kind in ("right", "full"))
            right = read(source.right, is_padded or source.kind in ("left", "full"))
            on = [substituted(condition.expression, values) for condition in source.conditions]
            return _joined(source.kind, left, right, on)

        assert block.source
        zone = read(block.source, is_padded)
        where = (substituted(condition.expression, values) for condition in block.where)
        return zone.where([test for whole in where for test in _with_common_terms(whole)])

    def _relation(
        self,
        relation: Relation,
        home: Block,
        values: dict[Relation, Sequence[Expression]],
        is_padded: bool,
    ) -> Zone:
        node = relation.node
        if self._merges and isinstance(node, Project) and self._can_merge(node, is_padded):
            inner: dict[Relation, Sequence[Expression]] = {}
            self.merged.append(node.block)
            zone = self._block(node.block, inner, is_padded)
            values[relation] = [substituted(output, inner) for output in node.outputs]
            return zone
        if home is not self.block or not _keeps_its_alias(relation, home):
            copy = self.copy(relation, home)
            values[relation] = [Ref(copy, place) for place in range(len(copy.names))]
            relation = copy
        self.relations.append(relation)
        return Zone((relation,))

    def _can_merge(self, node: Project, is_padded: bool) -> bool:
        inner, outer = node.block, self.block
        values = [*node.outputs, *(condition.expression for condition in inner.conditions)]
        if not inner.source or not node.sql or inner.order or inner.doubts:
            return False
        if any(v.find(Unknown) for v in values) or any(isinstance(n, Unparsed) for n in inner.seen):
            return False
        return (
            all(join.kind in JOIN_KINDS and not join.is_natural for join in inner.joins)
            and all(r.table or _can_move(r, inner, outer) for r in inner.relations)
            and (not is_padded or all(is_null_on(v, inner.relations) for v in node.outputs))
            and not self._reads_constant_of(node)
        )

    def _reads_constant_of(self, node: Project) -> bool:
        """Tell whether a column would become a literal, which GROUP BY takes for a position."""
        constants = {n for n, output in enumerate(node.outputs) if not any(refs_in(output))}
        return bool(constants) and any(
            ref.relation.node is node and ref.place in constants
            for block in (self.block, *self.merged)
            for value in _written_values(block)
            for ref in refs_in(value)
        )


def stands_alone(relation: Relation) -> bool:
    """Tell whether a relation's columns are known, and it reads no other relation's."""
    syntax, node = relation.syntax, relation.node
    is_correlated = relation.is_lateral or (syntax.query and not node.sql)
    is_computed = syntax.arguments and not relation.table and node.generators is None
    return not (is_correlated or is_computed or syntax.unparsed or ANY_NAME in relation.names)


def _can_move(relation: Relation, home: Block, to: Block) -> bool:
    """Tell whether the text of a subquery or a CTE's name would mean the same in another block."""
    sees_same_ctes = not relation.syntax.query or home.cte_names == to.cte_names
    return (
        (home.ctes, home.view) == (to.ctes, to.view) and sees_same_ctes and stands_alone(relation)
    )


def substituted(expression: Expression, values: Values) -> Expression:
    def replaced(leaf: Expression) -> Expression:
        is_known = isinstance(leaf, Ref) and leaf.relation in values
        return values[leaf.relation][leaf.place] if isinstance(leaf, Ref) and is_known else leaf

    return expression.map_leaves(replaced) if values else expression


def _joined(kind: str, left: Zone, right: Zone, on: Sequence[Expression]) -> Zone:
    on = [test for whole in on for test in _with_common_terms(whole)]
    if kind == "inner":
        return left.times(right).where(on)
    if kind == "full":
        return Zone((FullJoin((left, right), tuple(on)),))
    if kind == "right":
        kind, left, right = "left", right, left
    filters = [
        test
        for test in on
        if (read := {ref.relation for ref in refs_in(test)}) and read.issubset(right.relations)
    ]
    attachment = Attachment(kind, right.where(filters), tuple(t for t in on if t not in filters))
    return replace(left, attachments=(*left.attachments, attachment))


def _with_common_terms(condition: Expression) -> list[Expression]:
    """Return a condition's terms, with those that every branch of an OR repeats, as DuckDB does."""
    terms = terms_of("and", condition)
    for term in [term for term in terms if term.operator == "or"]:
        first, *others = (terms_of("and", branch) for branch in term.operands)
        terms += [test for test in first if all(test in other for other in others)]
    return [term for term in terms if term != TRUE]


def _keeps_its_alias(relation: Relation, block: Block) -> bool:
    """Tell whether a relation can be named by its alias, which a subquery or a file may lack."""
    syntax, alias = relation.syntax, fold(relation.alias)
    is_named = syntax.alias or not (syntax.query or syntax.arguments or relation.is_files)
    return bool(is_named) and sum(fold(other.alias) == alias for other in block.relations) == 1


def _written_values(block: Block) -> Iterator[Expression]:
    yield from (mention.bound for mention in block.mentions)
    yield from (condition.expression for condition in block.conditions)
    yield from (value for columns in block.stars.values() for _, value in columns)
