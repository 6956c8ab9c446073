"""Take a block's relations and joins one at a time, as `compare` and `predicates` show them."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace

from cube_duck.errors import CubeError, InvalidSQL, UnknownColumn, UnknownModel, UnsupportedSQL
from cube_duck.querying.estimating.rules import Rules
from cube_duck.querying.plan.nodes import (
    Block,
    Condition,
    FromTree,
    Join,
    Ref,
    Relation,
    relations_in,
)
from cube_duck.querying.sql.expressions import COMPARISONS, Expression

REFUSALS = UnsupportedSQL, UnknownModel, UnknownColumn, InvalidSQL


def relations_read(block: Block, condition: Condition) -> list[Relation]:
    """Return the block's relations that a condition reads, in their order."""
    read = condition.relations
    return [relation for relation in block.relations if relation in read]


def is_edge(block: Block, condition: Condition) -> bool:
    return bool(condition.using and condition.relations) or (
        bool(condition.edge) and len(relations_read(block, condition)) == 2
    )


def alone(block: Block, relation: Relation) -> Block:
    """Return the relation, with the conditions that filter it.

    The first takes the constant ones.
    """
    filters = [
        condition
        for condition, targets, padded in _reach(block)
        if (relations_read(block, condition) or block.relations[:1]) == [relation]
        and relation in targets
        and (relation not in padded or _rejects_nulls(condition.expression))
    ]
    return replace(block, source=relation, where=filters)


def keeping(block: Block, kept: Collection[Condition]) -> Block:
    def pruned(source: FromTree) -> FromTree:
        if isinstance(source, Relation):
            return source
        conditions = [condition for condition in source.conditions if condition in kept]
        return replace(
            source, left=pruned(source.left), right=pruned(source.right), conditions=conditions
        )

    where = [condition for condition in block.where if condition in kept]
    return replace(block, source=block.source and pruned(block.source), where=where)


def refusal(rules: Rules, subject: Block, condition: Condition | None) -> CubeError | None:
    """Return why the subject cannot be estimated with its edges and this one condition."""
    edges = [condition for condition in subject.conditions if is_edge(subject, condition)]
    try:
        rules.block_rows(keeping(subject, [*edges, *filter(None, [condition])]))
    except REFUSALS as error:
        return error
    return None


def _reach(block: Block) -> Iterator[tuple[Condition, list[Relation], set[Relation]]]:
    """Yield each condition, the relations that it can filter, and those padded by then."""
    padded: set[Relation] = set()
    for join in block.joins:
        left, right = relations_in(join.left), relations_in(join.right)
        sides = {
            "inner": left + right,
            "semi": left + right,
            "left": right,
            "anti": right,
            "right": left,
        }
        yield from ((c, sides.get(join.kind, []), padded.copy()) for c in join.conditions)
        padded.update(right if _pads(join, "left") else (), left if _pads(join, "right") else ())
    yield from ((condition, block.relations, padded) for condition in block.where)


def _pads(join: Join, side: str) -> bool:
    return any(word in join.kind for word in (side, "full", "positional"))


def _rejects_nulls(condition: Expression) -> bool:
    """Tell whether a condition is sure not to hold where all its columns are NULL."""
    if condition.operator in ("and", "or"):
        each = map(_rejects_nulls, condition.operands)
        return any(each) if condition.operator == "and" else all(each)
    is_negated = condition.operator == "not"
    test = condition.operands[0] if is_negated else condition
    if test.operator not in (*COMPARISONS, "like") or test.operator == "is":
        return False
    tested = test.operands[: 1 if test.operator in ("between", "in") else 2]
    return any(isinstance(operand, Ref) for operand in tested) and (
        is_negated or test.operator != "is null"
    )
