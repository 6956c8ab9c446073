"""Print results on standard output, and everything else on standard error."""

from __future__ import annotations

import json
import re
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import click
import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.cli.tables import print_table, printable
from cube_duck.errors import first_line
from cube_duck.support.display import cell_text, is_number

F = TypeVar("F", bound=Callable[..., Any])

_PLAN_COLUMNS = ["explain_key", "explain_value"]
_FORMULA = re.compile(r"\s*[=+@-]")
_PLAIN_NUMBER = re.compile(r"[-+]?[0-9.]*")
_JSON_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?(e[-+]?\d+)?")
_NEEDS_QUOTES = re.compile('[,"\r\n]|^$')
_UDF_WRAPPING = re.compile(r"^.*?Python exception occurred while executing the UDF: (\w+: )?")
_POINTER = re.compile(r"^(LINE \d+: .*)\n( *\^+)", re.MULTILINE)
_KINDS = {
    "number": re.compile(r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|FLOAT|DOUBLE|DECIMAL\([\d,]+\)"),
    "boolean": re.compile("BOOLEAN"),
    "nested": re.compile(r".*\]|(STRUCT|MAP|TUPLE).*|JSON", re.DOTALL),
    "text": re.compile("VARCHAR.*|ENUM.*|BLOB|UNION.*|VARIANT", re.DOTALL),
}


class Cell(NamedTuple):
    text: str | None
    kind: str  # one of those above, or empty


def format_option(command: F) -> F:
    command = click.option(
        "--no-apostrophe",
        is_flag=True,
        expose_value=False,
        callback=lambda context, option, value: context.meta.update({option.name: value}),
        help="In CSV, leave text that a spreadsheet would run as it is.",
    )(command)
    return click.option(
        "--format",
        "style",
        type=click.Choice(["table", "csv", "json"]),
        default="table",
        help="How to print rows. The default is table.",
    )(command)


def explanation(error: BaseException) -> str:
    """Return one line, without the wrapping that DuckDB puts around a UDF's error."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.strerror}: {error.filename}"
    return printable(_UDF_WRAPPING.sub("", first_line(error)))


def point_at(error: BaseException) -> None:
    """Show the place that DuckDB objects to, if it names one."""
    if found := _POINTER.search(str(error)):
        line, mark = found[1].replace("\t", " "), found[2]
        width = shutil.get_terminal_size().columns
        start = max(mark.index("^") - width // 2, 0) if len(line) > width else 0
        click.echo(
            "\n".join(printable(text)[start : start + width] for text in (line, mark)), err=True
        )


def print_records(
    records: Sequence[Mapping[str, Any]],
    style: str,
    names: Sequence[str] = (),
    brief: Sequence[str] = (),
    is_marked: Callable[[int], bool] = lambda _: False,
) -> None:
    """Print our own rows. A table rounds the `brief` columns, while CSV and JSON show all."""
    names = (style == "table" and brief) or names or list(records[0])
    rows = [[_cell(record.get(name), style) for name in names] for record in records]
    _print(names, rows, style, is_marked)


def print_side_by_side(
    first: Sequence[Mapping[str, Any]], second: Sequence[Mapping[str, Any]], style: str
) -> None:
    """Print two sets of columns for the same rows, which would be too wide as one table."""
    if not second or style == "table":
        print_records(first, style)
        if second:
            click.echo()
            print_records(second, style)
    else:
        print_records([{**a, **b} for a, b in zip(first, second, strict=True)], style)


class Result(NamedTuple):
    names: list[str]
    rows: list[list[Cell]]


def print_statement(connection: Connection, statement: Any, style: str) -> None:
    print_result(fetch_result(connection, statement, style), style)


def print_result(result: Result | None, style: str) -> None:
    if result and result.names == _PLAN_COLUMNS and style == "table":
        click.echo("\n".join(plan.text or "" for _, plan in result.rows))
    elif result:
        _print(result.names, result.rows, style)


def fetch_result(connection: Connection, statement: Any, style: str) -> Result | None:
    """Run a statement, and return any rows as DuckDB renders them."""
    is_query = isinstance(statement, str) or statement.type.name == "SELECT"
    try:
        relation = connection.sql(statement)
    except (duckdb.BinderException, duckdb.CatalogException):
        if is_query:
            connection.execute(statement)  # fails alike, and names the place
        raise
    if relation is None or (not is_query and relation.columns in (["Count"], ["Success"])):
        return None
    names = relation.columns
    if names == _PLAN_COLUMNS:  # which no query can select from
        return Result(names, [[Cell(text, "text") for text in row] for row in relation.fetchall()])
    return Result(names, _cells(relation, style))


def _cells(relation: duckdb.DuckDBPyRelation, style: str) -> list[list[Cell]]:
    """Fetch a relation's values as DuckDB's own text for them, each with its kind."""
    kinds = [
        next((kind for kind, pattern in _KINDS.items() if pattern.fullmatch(str(declared))), "")
        for declared in relation.types
    ]
    texts = [
        f"CAST({'to_json' if kind == 'nested' and style == 'json' else ''}(#{number}) AS VARCHAR)"
        for number, kind in enumerate(kinds, start=1)
    ]
    return [list(map(Cell, row, kinds)) for row in relation.project(", ".join(texts)).fetchall()]


def _cell(value: Any, style: str) -> Cell:
    if style == "table":
        return Cell(cell_text(value), "number" if is_number(value) else "text")
    if isinstance(value, bool):
        return Cell(str(value).lower(), "boolean")
    if isinstance(value, list | dict):
        return Cell(json.dumps(value, ensure_ascii=False, default=str), "nested")
    return Cell(None if value is None else str(value), "number" if is_number(value) else "text")


def _print(
    names: Sequence[str],
    rows: Sequence[Sequence[Cell]],
    style: str,
    is_marked: Callable[[int], bool] = lambda _: False,
) -> None:
    if style == "json":
        click.echo(_json_text(names, rows))
    elif style == "csv":
        context = click.get_current_context(silent=True)
        guards = not (context and context.meta.get("no_apostrophe"))
        for row in [[Cell(name, "text") for name in names], *rows]:
            sys.stdout.write(",".join(_csv_value(cell, guards) for cell in row) + "\n")
    else:
        numeric = [any(row[place].kind == "number" for row in rows) for place in range(len(names))]
        lines = [["NULL" if text is None else text for text, _ in row] for row in rows]
        print_table([names, *lines], numeric, is_marked)


def _csv_value(cell: Cell, guards: bool) -> str:
    text, kind = cell
    if text is None:
        return ""
    if (
        guards
        and kind in ("text", "nested")
        and _FORMULA.match(text)
        and not _PLAIN_NUMBER.fullmatch(text)
    ):
        text = "'" + text  # or a spreadsheet would run it
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _json_text(names: Sequence[str], rows: Sequence[Sequence[Cell]]) -> str:
    unique = [name if name not in names[:n] else f"{name}_{n + 1}" for n, name in enumerate(names)]
    keys = [json.dumps(name, ensure_ascii=False) for name in unique]
    records = (
        ",".join(f"\n    {key}: {_json_value(cell)}" for key, cell in zip(keys, row, strict=True))
        for row in rows
    )
    return "[" + ",".join(f"\n  {{{record}\n  }}" for record in records) + ("\n]" if rows else "]")


def _json_value(cell: Cell) -> str:
    text, kind = cell
    if text is not None and (
        kind == "boolean" or (kind == "number" and _JSON_NUMBER.fullmatch(text))
    ):
        return text
    if text is not None and kind == "nested":  # JSON has no NaN or infinity
        value = json.loads(text, parse_constant=lambda name: str(float(name)))
        return (
            json.dumps(value, ensure_ascii=False) if "NaN" in text or "Infinity" in text else text
        )
    return json.dumps(text, ensure_ascii=False)
