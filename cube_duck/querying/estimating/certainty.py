"""Tell when DuckDB may compare or compute values otherwise than a model has counted them."""

from __future__ import annotations

from collections.abc import Iterator

from cube_duck.database.context import ROWS
from cube_duck.database.types import (
    EXACT_NUMBERS,
    ColumnType,
    Family,
    column_type,
    find_type,
    listed_type,
)
from cube_duck.model.table import Column
from cube_duck.querying.estimating.constants import keys_and_partners
from cube_duck.querying.estimating.parts import Part
from cube_duck.querying.estimating.statistics import Statistics
from cube_duck.querying.plan.terms import Edge, Leaf, LeafColumn, Term, unqualified

_EXACT_UP_TO = {"FLOAT": 2**24, "DOUBLE": 2**53}


def has_known_rows(statistics: Statistics, part: Part) -> bool:
    """Tell whether each view has the settings and variables that it was trained under."""
    contexts = (part.candidate.loaded.readers[table].contexts.get(ROWS) for table in part.tables)
    return not any(statistics.evaluator.change(context) for context in contexts if context)


def compares_as_counted(statistics: Statistics, part: Part, term: Term) -> bool:
    """Tell whether a part's filters and edges match the values that the model takes them to."""
    edges = [edge for edge in term.edges if edge.leaves <= {*part.leaves}]
    return not (
        _may_be_collated(statistics, part)
        or any(_has_lapsed_key(statistics, part, edge) for edge in edges)
        or any(_may_round_otherwise(part, edge) for edge in edges)
    )


def keys_stay_apart(statistics: Statistics, leaf: Leaf, term: Term) -> bool:
    """Tell whether no two values of a list can match one row, as under a collation or a cast."""
    types = statistics.types_of(leaf.node) or ()
    for key, partner in zip(*keys_and_partners(leaf, term), strict=True):
        column = statistics.column(partner)
        kind = (
            find_type(types[int(key.name[1:])]) if types and isinstance(key, LeafColumn) else None
        )
        if not (column and kind) or column.collation:
            return False
        other = column_type(column.type)
        if kind != other and not {kind.family, other.family} <= EXACT_NUMBERS:
            return False
    return True


def _may_be_collated(statistics: Statistics, part: Part) -> bool:
    """Tell whether a default collation may match texts that the model has not kept."""
    return has_missing_texts(part) and statistics.evaluator.has_default_collation()


def has_missing_texts(part: Part) -> bool:
    columns = (column for table in part.tables for column in part.candidate.loaded.columns[table])
    return any(column.type == "VARCHAR" and not column.marginal.is_complete for column in columns)


def _has_lapsed_key(statistics: Statistics, part: Part, edge: Edge) -> bool:
    readers = (part.candidate.loaded.readers[part.candidate.table_of(key.leaf)] for key in edge)
    return any(
        reader.contexts
        and reader.lapsed(reader.index.bind(unqualified(key.value)), statistics.evaluator)
        for key, reader in zip(edge, readers, strict=True)
    )


def _may_round_otherwise(part: Part, edge: Edge) -> bool:
    """Tell whether an edge compares in another type than its link, and one of the two rounds."""
    columns = list(map(part.candidate.column_of, edge))
    linked = frozenset(_linked_types(part, edge))
    if len(linked) < 2 or not all(
        column_type(c.type).digits or c.type in _EXACT_UP_TO for c in columns
    ):
        return False
    types = {listed_type(linked), listed_type(frozenset(column.type for column in columns))}
    if len(types) == 1 and listed_type(linked).family is Family.FLOAT:
        return False
    return not all(_fits(column, kind) for column in columns for kind in types)


def _linked_types(part: Part, edge: Edge) -> Iterator[str]:
    """Yield the types of all columns that the model has matched with an edge's."""
    model, candidate = part.candidate.loaded.model, part.candidate
    found = {(candidate.table_of(edge.left.leaf), candidate.place_of(edge.left))}
    keys = model.keys
    for _ in keys:  # composite keys can chain several links
        slots = {
            (k.link, n) for k in keys for n, c in enumerate(k.columns) if (k.table, c) in found
        }
        more = {(k.table, c) for k in keys for n, c in enumerate(k.columns) if (k.link, n) in slots}
        if more <= found:
            break
        found |= more
    return (candidate.loaded.columns[table][place].type for table, place in found)


def _fits(column: Column, kind: ColumnType) -> bool:
    """Tell whether a cast to a common type keeps each of a column's values."""
    own, keys = column_type(column.type), column.marginal.keys
    if own.family is Family.FLOAT or not keys:
        return True
    if kind.family is not Family.FLOAT:
        return own.scale <= kind.scale
    return not own.scale and max(-keys[0], keys[-1]) <= _EXACT_UP_TO[kind.sql]
