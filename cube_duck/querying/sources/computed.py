"""Model expressions of a table's columns, such as a STRUCT's field, as further columns.

Such a column is named by its expression's text. Training reads it from a subquery that adds it to
the table, and so treats it like any other.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import describe
from cube_duck.database.names import fold, quote
from cube_duck.errors import CubeError, InvalidOption, UnknownColumn, excerpt, first_line, suggest
from cube_duck.querying.filters.columns import column_text
from cube_duck.querying.filters.functions import unrepeatable
from cube_duck.querying.sql.expressions import (
    Expression,
    FunctionCall,
    Name,
    Unparsed,
    Window,
    field_of,
)
from cube_duck.querying.sql.lexer import tokenize, within_stack
from cube_duck.querying.sql.parser import parse_expression
from cube_duck.querying.sql.queries import Nested, Star


@within_stack
def resolve_column(text: str, known: Sequence[str], label: str) -> str:
    """Return the table's own spelling of a name, or the one way to write an expression."""
    spellings = {fold(name): name for name in known}
    if found := spellings.get(fold(text)) or spellings.get(fold(text.strip('"'))):
        return found

    def unknown(name: str) -> UnknownColumn:
        return UnknownColumn(f"{label!r} has no column {name!r}.{suggest(name, known)}")

    def spelt(leaf: Expression) -> Expression:
        if not isinstance(leaf, Name):
            return leaf
        is_qualified = len(leaf.parts) > 1 and fold(leaf.parts[0]) == fold(label)
        is_qualified = is_qualified and fold(leaf.parts[1]) in spellings
        name, *fields = leaf.parts[1:] if is_qualified else leaf.parts
        if fold(name) not in spellings:
            raise unknown(str(leaf))
        return field_of(Name((spellings[fold(name)],)), *fields)

    try:
        expression = parse_expression(tokenize(text))
    except CubeError:
        raise unknown(text) from None
    if not expression.find(Name):
        raise unknown(text)
    expression = expression.map_leaves(spelt)
    return expression.parts[0] if isinstance(expression, Name) else column_text(expression)


def fields_of(connection: Connection, table_sql: str, column: str) -> list[str]:
    """Return the name of each field in a STRUCT column, at any depth."""

    def fields(value: Expression, kind: Any) -> Iterator[str]:
        if kind.id != "struct":
            yield column_text(value)
        for name, child in kind.children if kind.id == "struct" else ():
            yield from fields(field_of(value, name), child) if name else ()

    [kind] = connection.sql(f"SELECT {quote(column)} FROM {table_sql}").types
    return list(fields(Name((column,)), kind))


def expressions(connection: Connection, names: Collection[str]) -> dict[str, Expression]:
    """Parse computed columns. Their text may be a stored model's, so it is not trusted."""
    parsed = {name: parse_expression(tokenize(name)) for name in names}
    for name, expression in parsed.items():
        nodes = list(expression.walk())
        functions = {node.operator for node in nodes if isinstance(node, FunctionCall)}
        if any(isinstance(node, Nested | Star | Unparsed | Window) for node in nodes):
            raise InvalidOption(
                f"Cannot model {excerpt(name)}: it reads more than one row's columns."
            )
        if refused := unrepeatable(connection, functions):
            raise InvalidOption(
                f"Cannot model {excerpt(name)}: {refused[0]} is no built-in scalar function that "
                "always gives the same result. Train on a view that has it as a column."
            )
    return parsed


def with_computed(
    connection: Connection, table_sql: str, computed: Mapping[str, Expression]
) -> tuple[str, dict[str, str]]:
    """Return SQL for the table with its computed columns, and the type of each column."""
    if not computed:
        return table_sql, describe(connection, table_sql)
    added = ", ".join(f"{value.sql()} AS {quote(name)}" for name, value in computed.items())
    rows_sql = f"(SELECT *, {added} FROM {table_sql})"
    try:
        return rows_sql, describe(connection, rows_sql)
    except duckdb.BinderException as error:
        raise InvalidOption(
            f"Cannot model {excerpt(', '.join(computed))}: {first_line(error)}"
        ) from error
