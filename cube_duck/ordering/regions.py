"""Divide a FROM clause into regions, within which joins may be done in any order."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from cube_duck.ordering.trees import Subset
from cube_duck.plan.nodes import Block, Condition, FromTree, Join, Ref, Relation, relations_in


class Attachment(NamedTuple):
    """An attachment is a left, semi or anti join, which can run once its units are joined."""

    join: Join
    right: JoinRegion


@dataclass(eq=False)
class JoinRegion:
    """A region is a tree of inner joins. Its *units* are relations, and joins that stay whole."""

    block: Block
    units: list[FromTree] = field(default_factory=list)
    on: list[Condition] = field(default_factory=list)  # of the inner joins
    attachments: list[Attachment] = field(default_factory=list)
    # The two sides of each unit that is a join.
    sides: dict[Join, tuple[JoinRegion, JoinRegion]] = field(default_factory=dict)

    @cached_property
    def unit_of(self) -> dict[Relation, int]:
        return {relation: n for n, unit in enumerate(self.units) for relation in relations_in(unit)}

    @cached_property
    def conditions(self) -> list[Condition]:
        """Return the conditions of its inner joins and WHERE that read nothing but its units."""
        return [
            condition
            for condition in [*self.on, *self.block.where]
            if condition.relations and self.unit_of.keys() >= set(condition.relations)
        ]

    @property
    def aliases(self) -> list[str]:
        return [", ".join(relation.alias for relation in relations_in(unit)) for unit in self.units]

    def units_read(self, *conditions: Condition) -> Subset:
        relations = (relation for condition in conditions for relation in condition.relations)
        return frozenset(
            self.unit_of[relation] for relation in relations if relation in self.unit_of
        )

    def keys_in_on(self) -> list[Ref]:
        """Return the columns of its units that any ON of the block sets equal to another."""
        conditions = (condition for join in self.block.joins for condition in join.conditions)
        return [ref for c in conditions for ref in c.edge or () if ref.relation in self.unit_of]

    def with_inner_regions(self) -> Iterator[JoinRegion]:
        """Yield the regions inside it, and then itself."""
        inner = [attachment.right for attachment in self.attachments]
        for region in *inner, *(side for sides in self.sides.values() for side in sides):
            yield from region.with_inner_regions()
        yield self


def region_of(block: Block, source: FromTree) -> JoinRegion:
    region = JoinRegion(block)
    _add(region, source)
    return region


def _add(region: JoinRegion, source: FromTree) -> None:
    block = region.block
    if isinstance(source, Relation):
        region.units.append(source)
    elif source.kind == "inner":
        _add(region, source.left)
        _add(region, source.right)
        region.on += source.conditions
    elif source.kind in ("left", "semi", "anti") and not _is_joined_further(block, source):
        _add(region, source.left)
        region.attachments.append(Attachment(source, region_of(block, source.right)))
    else:
        region.units.append(source)
        region.sides[source] = region_of(block, source.left), region_of(block, source.right)


def _is_joined_further(block: Block, join: Join) -> bool:
    """Tell whether a later join needs the columns of this one's right side."""
    later = block.joins[block.joins.index(join) + 1 :]
    conditions = [condition for other in later for condition in other.conditions]
    conditions += [condition for condition in block.where if condition.edge]
    return any(relation in c.relations for relation in relations_in(join.right) for c in conditions)
