"""Arrange a zone as a join graph, which says what is joined and tested in any set of relations.

Such a set is a *mask*, with a bit for each relation. A condition is tested as soon as a plan has
joined all that it needs, so the mask alone says which conditions are still to come.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import or_
from typing import NamedTuple

from cube_duck.database.types import Family, find_type
from cube_duck.querying.optimizer.zones import Attachment, FlatBlock, FullJoin, Zone
from cube_duck.querying.plan.nodes import Ref, Relation, Subquery, Unknown, known_types, refs_in
from cube_duck.querying.sql.expressions import Expression, chain
from cube_duck.support.graphs import equivalence_classes

Mask = int
# Equal values of these may differ, as 0.0 and -0.0 do, or be equal only under some collation.
_LOOSELY_EQUAL = (Family.FLOAT, Family.TEXT, Family.INTERVAL)


class Test(NamedTuple):
    """A test is a condition, with the relations that must be joined before it can be applied."""

    condition: Expression
    needs: Mask
    sides: tuple[Mask, Mask] | None = None  # what each reads, if it is an equality to hash on


@dataclass(frozen=True, eq=False)
class KeyClass(Expression):
    """Inner joins set these columns equal, so any one of them can stand for all."""

    columns: Sequence[Ref]
    mask: Mask


class OuterJoin(NamedTuple):
    """This is an attachment or a full join, with the masks of its sides."""

    kind: str
    left: Mask  # the least that must be joined first
    right: Mask
    on: Sequence[Test]


class JoinGraph:
    def __init__(self, flat: FlatBlock, zone: Zone) -> None:
        self.flat = flat
        self.zone = zone
        self.relations = zone.relations
        self.bits = {relation: 1 << number for number, relation in enumerate(self.relations)}
        self.everything = self.mask_of(zone)
        self.tests: list[Test] = []  # of inner joins and WHERE, but for the classes' equalities
        self.classes: list[KeyClass] = []
        self.outer_joins: list[OuterJoin] = []  # each after those that it needs
        self._types = {relation: known_types(relation.node) for relation in self.relations}
        self._add(zone)

    def mask_of(self, zone: Zone) -> Mask:
        return union(self.bits[relation] for relation in zone.relations)

    def members(self, mask: Mask) -> list[Relation]:
        return [relation for relation, bit in self.bits.items() if bit & mask]

    def columns(self, value: Expression, mask: Mask = -1) -> list[Ref]:
        """Return the columns that a value reads of some relations."""
        return [ref for ref in self.flat.columns(value) if self.bits.get(ref.relation, 0) & mask]

    def reads(self, value: Expression) -> Mask:
        if isinstance(value, Ref):
            return self.bits.get(value.relation, 0)
        return union(self.bits.get(ref.relation, 0) for ref in self.flat.columns(value))

    def is_local(self, value: Expression) -> bool:
        """Tell whether a value reads no subquery, and no column of an outer query."""
        return not value.find(Unknown) and all(r.relation in self.bits for r in value.find(Ref))

    def stands_alone(self, value: Expression) -> bool:
        """Tell the same as `is_local`, but allow columns whose names only DuckDB knows."""
        return not has_subquery(value) and all(r.relation in self.bits for r in refs_in(value))

    def type_of(self, column: Ref) -> str:
        """Return a column's type if it is that of a table's column, and else an empty text."""
        return self._types[column.relation][column.place]

    def sides(self, condition: Expression) -> tuple[Mask, Mask] | None:
        """Return what each side of a condition reads, if it is an equality to hash on."""
        if condition.operator not in ("=", "is") or not self.is_local(condition):
            return None
        left, right = map(self.reads, condition.operands)
        return (left, right) if left and right and not left & right else None

    def compare_exactly(self, values: Sequence[Expression]) -> bool:
        """Tell whether these are columns of which any two are equal if both equal a third."""
        types = {self.type_of(value) if isinstance(value, Ref) else "" for value in values}
        kinds = map(find_type, types)
        are_integers = all(k and k.family is Family.INTEGER and k.sql != "UHUGEINT" for k in kinds)
        return are_integers or (len(types) == 1 and is_exact(min(types)))

    def filters(self, relation: Relation) -> list[Expression]:
        return [test.condition for test in self.tests if test.needs == self.bits[relation]]

    def tests_between(self, first: Mask, second: Mask) -> list[Test]:
        """Return the tests that can be applied once two sets of relations are joined."""
        return [
            test
            for test in self.tests
            if test.needs & first and test.needs & second and is_within(test.needs, first | second)
        ]

    def outer_join(self, first: Mask, second: Mask) -> OuterJoin | None:
        """Return the outer, semi or anti join of two sets of relations, if they have one."""
        for left, right in (first, second), (second, first):
            for join in self.outer_joins:
                if join.right == right and is_within(join.left, left):
                    return join
        return None

    def pending_tests(self, mask: Mask) -> Iterator[Test]:
        """Yield the tests of all kinds that are applied only after these relations are joined."""
        yield from (test for test in self.tests if not is_within(test.needs, mask))
        for join in self.outer_joins:
            yield from () if is_within(join.left | join.right, mask) else join.on

    def may_be_padded(self, mask: Mask) -> bool:
        """Tell whether an outer join that is still to come may pad these relations with NULLs."""
        return any(
            is_within(mask, join.right) or (join.kind == "full" and is_within(mask, join.left))
            for join in self.outer_joins
        )

    def _add(self, zone: Zone) -> None:
        joins: list[OuterJoin] = []
        for inner in zone.inner_zones:
            self._add(inner)
        for join in *zone.units, *zone.attachments:
            if not isinstance(join, Relation):
                joins.append(self._outer_join(join, zone, joins))
        self.outer_joins += joins
        tests = [self._test(c, zone, joins) for c in dict.fromkeys(zone.conditions)]
        equalities = [test for test in tests if self._sets_keys_equal(test, joins)]
        self.tests += [test for test in tests if test not in equalities]
        for equal in equivalence_classes(test.condition.operands for test in equalities):
            self._add_class([ref for value in equal for ref in self.columns(value)])

    def _add_class(self, columns: list[Ref]) -> None:
        columns.sort(key=lambda column: (self.bits[column.relation], column.place))
        self.classes.append(KeyClass(columns, union(self.bits[ref.relation] for ref in columns)))
        for first, second in pairwise(columns):
            if first.relation is second.relation:
                self.tests.append(Test(chain("=", [first, second]), self.bits[first.relation]))

    def _outer_join(
        self, join: Attachment | FullJoin, zone: Zone, earlier: Sequence[OuterJoin]
    ) -> OuterJoin:
        on = [
            Test(condition, self.reads(condition), self.sides(condition)) for condition in join.on
        ]
        if isinstance(join, FullJoin):
            return OuterJoin("full", self.mask_of(join.sides[0]), self.mask_of(join.sides[1]), on)
        right = self.mask_of(join.right)
        left = union(test.needs for test in on) & ~right
        return OuterJoin(join.kind, self._needs(left, zone, earlier), right, on)

    def _test(self, condition: Expression, zone: Zone, joins: Sequence[OuterJoin]) -> Test:
        # DuckDB joins the outer query's rows with those of the whole zone.
        if any(ref.relation not in self.bits for ref in self.flat.columns(condition)):
            return Test(condition, self.mask_of(zone))
        needs = self._needs(self.reads(condition), zone, joins)
        return Test(condition, needs, self.sides(condition))

    def _needs(self, reads: Mask, zone: Zone, joins: Sequence[OuterJoin]) -> Mask:
        """Return what must be joined before some relations' columns have their final values."""
        first = zone.units[0]
        needs = reads or self.mask_of(Zone((first,)))
        for join in reversed(joins):
            if needs & (join.right | (join.left if join.kind == "full" else 0)):
                needs |= join.left | join.right
        return needs

    def _sets_keys_equal(self, test: Test, joins: Sequence[OuterJoin]) -> bool:
        """Tell whether a test is an equality of two columns from which others follow."""
        if test.condition.operator != "=" or not test.sides or test.needs.bit_count() != 2:
            return False
        is_padded = any(test.needs & join.right for join in joins)
        return not is_padded and self.compare_exactly(test.condition.operands)


def is_exact(declared: str) -> bool:
    """Tell whether equal values of a type are the same in every way."""
    kind = find_type(declared)
    return kind is not None and kind.family not in _LOOSELY_EQUAL


def has_subquery(condition: Expression) -> bool:
    return bool(condition.find(Subquery))


def is_within(part: Mask, whole: Mask) -> bool:
    return not part & ~whole


def union(masks: Iterable[Mask]) -> Mask:
    return reduce(or_, masks, 0)
