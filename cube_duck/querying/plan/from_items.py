"""Bind what a FROM clause can hold besides tables: files, functions, samples and USING."""

from __future__ import annotations

import re
from collections.abc import Sequence

from cube_duck.database.names import fold, is_path, quote_text
from cube_duck.errors import UnknownColumn, UnsupportedSQL, excerpt
from cube_duck.querying.plan.nodes import (
    ANY_NAME,
    Condition,
    Limit,
    NamedValue,
    Node,
    Opaque,
    RowFactor,
    Unknown,
    cannot_know,
)
from cube_duck.querying.plan.projection import resized
from cube_duck.querying.sql.cursor import word_set
from cube_duck.querying.sql.expressions import (
    Expression,
    FunctionCall,
    Literal,
    Name,
    Unparsed,
    chain,
)
from cube_duck.querying.sql.queries import FromItem, JoinClause, Nested

_READERS = word_set("read_parquet parquet_scan read_csv read_csv_auto read_json read_json_auto")
_SERIES = ("range", "generate_series", "unnest")
_HIVE = re.compile(r"\W*(hive_partitioning\W+(true|1)\W*)?", re.IGNORECASE)
_SAMPLE_SIZE = re.compile(r"([0-9]+(?:\.[0-9]*)?)\s*(%|percent)?", re.IGNORECASE)


def file_path(item: FromItem) -> str | None:
    """Return the path of `'path'` or `read_parquet('path')`, unless an option changes its rows."""
    if not item.arguments:
        return item.name[0] if len(item.name) == 1 and is_path(item.name[0]) else None
    if item.arguments.operator not in _READERS or not item.arguments.operands:
        return None
    path = item.arguments.operands[0]
    options = item.arguments.sql().partition(path.sql())[2]
    path = path.operands[0] if path.operator == "list" and len(path.operands) == 1 else path
    is_text = isinstance(path, Literal) and path.text[0] == "'"
    return path.sql()[1:-1].replace("''", "'") if is_text and _HIVE.fullmatch(options) else None


def function(item: FromItem, text: str, sql: str, path: str | None) -> Node:
    """Return the rows of a table function, or of files without a model."""
    call = item.arguments
    if call and call.operator in _SERIES and not any("=" in fragment for fragment in call.form):
        return generator([call.operator], sql, call.operands)
    remedy = (
        f"Train a model with cube_train({quote_text(path)})" if path else "Train on a view of it"
    )
    kind = "table function" if call else "file"
    return Opaque(
        [ANY_NAME],
        UnsupportedSQL(f"Cannot estimate {excerpt(text)}: it is a {kind}. {remedy}."),
        sql=sql,
    )


def generator(names: Sequence[str], sql: str, arguments: Sequence[Expression]) -> Node:
    """Return the rows of VALUES or a series, which can be evaluated if these are constants."""
    if any(
        isinstance(node, Name | Nested | Unparsed)
        for argument in arguments
        for node in argument.walk()
    ):
        error = cannot_know(f"{excerpt(sql)}, a list or table function that reads other rows")
        return Opaque(names, error, sql=sql)
    error = cannot_know(f"{excerpt(sql)}, a list or table function of this size, in this way")
    return Opaque(names, error, sql=sql, generators=[])


def with_suffix(node: Node, suffix: str, text: str, sql: str) -> Node:
    """Return the rows of a table that TABLESAMPLE, PIVOT or the like follows."""
    if suffix.lower().startswith("tablesample"):
        return resized(node, [sample(node, suffix, f"a table with {excerpt(suffix)}")])
    return Opaque(
        [ANY_NAME], cannot_know(f"{excerpt(text)}, a table with {excerpt(suffix)}"), sql=sql
    )


def sample(rows: Node, text: str, label: str = "USING SAMPLE") -> RowFactor:
    error = UnsupportedSQL(f"Cannot estimate {label}. Estimate the query without it.")
    if not (size := _SAMPLE_SIZE.search(text)):
        return RowFactor(error)
    return RowFactor(error, ratio=(Limit([], rows, Literal(size[1]), None, bool(size[2])), rows))


def using(
    join: JoinClause, left: list[NamedValue], right: list[NamedValue], misspelt: list[UnknownColumn]
) -> tuple[list[Condition], list[NamedValue]]:
    """Return the conditions of USING or NATURAL, and the columns of the join."""
    conditions = []
    for name in _common_names(left, right) if join.is_natural else join.using:
        text, (lefts, rights) = f"USING ({name})", (_named(side, name) for side in (left, right))
        if len(lefts) != 1 or len(rights) != 1:
            error = UnknownColumn(f"{text} needs that column in just one table on each side.")
            if not join.is_natural:
                misspelt.append(error)
            conditions.append(Condition(Unknown(error), text, using=name))
            continue
        sides = first, second = lefts[0].expression, rights[0].expression
        conditions.append(Condition(chain("=", sides), text, using=name))
        if ANY_NAME not in (lefts[0].name, rights[0].name):
            either = FunctionCall("using", ("coalesce(", ", ", ")"), sides)
            merged = {"right": second, "full": either}.get(join.kind, first)
            left = [
                NamedValue(column.name, merged) if column is lefts[0] else column for column in left
            ]
            right = [column for column in right if column is not rights[0]]
    return conditions, left + right


def renamed(names: Sequence[str], given: Sequence[str]) -> list[str]:
    """Name a subquery's columns as DuckDB does: the given names first, and none twice."""
    if given and ANY_NAME in names:
        return [ANY_NAME] * len(names)
    chosen: dict[str, str] = {}
    for name in [*given, *names[len(given) :]][: len(names)]:
        unique, number = name, 0
        while (folded := fold(unique)) in chosen:
            unique = f"{name}_{(number := number + 1)}"
        chosen[folded] = unique
    return list(chosen.values())


def _common_names(left: list[NamedValue], right: list[NamedValue]) -> list[str]:
    if any(name == ANY_NAME for name, _ in left + right):
        return [ANY_NAME]
    known = {fold(name) for name, _ in left}
    return [name for name, _ in right if fold(name) in known]


def _named(columns: Sequence[NamedValue], name: str) -> list[NamedValue]:
    found = [column for column in columns if fold(column.name) == fold(name)]
    return found or [column for column in columns if column.name == ANY_NAME][:1]
