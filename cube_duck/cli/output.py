"""Results on standard output; everything else on standard error."""

from __future__ import annotations

import csv
import json
import math
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import click
from duckdb import DuckDBPyConnection as Connection

from cube_duck.display import cell_text, is_number
from cube_duck.errors import first_line

Rows = Sequence[Sequence[Any]]

format_option = click.option(
    "--format",
    "style",
    type=click.Choice(["table", "csv", "json"]),
    default="table",
    help="How to print rows. The default is table.",
)

_MOST_TERMINAL_ROWS = 500
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")
_FORMULA = re.compile(r"\s*[=+@-]")
_PLAIN_NUMBER = re.compile(r"[-+]?[0-9.]*")
_UDF_WRAPPING = re.compile(r"^.*?Python exception occurred while executing the UDF: (\w+: )?")


def tell(message: str) -> None:
    click.echo(_printable(message), err=True)


def explanation(error: BaseException) -> str:
    """One line, without the wrapping that DuckDB puts around a UDF's error."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.strerror}: {error.filename}"
    return _printable(_UDF_WRAPPING.sub("", first_line(error)))


def print_records(
    records: Sequence[Mapping[str, Any]],
    style: str,
    names: Sequence[str] = (),
    brief: Sequence[str] = (),
    is_marked: Callable[[int], bool] = lambda _: False,
) -> None:
    """Our own rows. A table shows only the `brief` columns, and rounds; CSV and JSON show all."""
    names = (style == "table" and brief) or names or list(records[0])
    rows = [[record.get(name) for name in names] for record in records]
    _print(names, rows, style, rounded=True, is_marked=is_marked)


def print_side_by_side(
    first: Sequence[Mapping[str, Any]], second: Sequence[Mapping[str, Any]], style: str
) -> None:
    """Two sets of columns for the same rows. As one table, they would be too wide to read."""
    if not second or style == "table":
        print_records(first, style)
        if second:
            click.echo()
            print_records(second, style)
    else:
        print_records([{**a, **b} for a, b in zip(first, second, strict=True)], style)


def print_result(connection: Connection, style: str) -> None:
    """The rows of the statement that was just executed."""
    names = [column[0] for column in connection.description or ()]
    rows = connection.fetchall()
    if style == "table" and names == ["explain_key", "explain_value"]:
        click.echo("\n".join(plan for _, plan in rows))
    else:
        _print(names, rows, style, rounded=False, is_marked=lambda _: False)


def _print(
    names: Sequence[str], rows: Rows, style: str, rounded: bool, is_marked: Callable[[int], bool]
) -> None:
    if style == "json":
        keys = [
            name if name not in names[:n] else f"{name}_{n + 1}" for n, name in enumerate(names)
        ]
        records = [_json_value(dict(zip(keys, row, strict=True))) for row in rows]
        click.echo(json.dumps(records, indent=2, ensure_ascii=False, default=str))
    elif style == "csv":
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerows(list(map(_csv_value, row)) for row in [names, *rows])
    else:
        numeric = [any(is_number(row[place]) for row in rows) for place in range(len(names))]
        lines = [[_printable(cell_text(value, rounded)) for value in row] for row in [names, *rows]]
        if sys.stdout.isatty():
            _print_for_terminal(lines, numeric, is_marked)
        else:
            _print_aligned(lines, numeric)


def _print_aligned(lines: list[list[str]], numeric: list[bool]) -> None:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in [lines[0], ["-" * width for width in widths], *lines[1:]]:
        cells = zip(line, widths, numeric, strict=True)
        click.echo("  ".join(t.rjust(w) if right else t.ljust(w) for t, w, right in cells).rstrip())


def _print_for_terminal(
    lines: list[list[str]], numeric: list[bool], is_marked: Callable[[int], bool]
) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for place, (name, right) in enumerate(zip(lines[0], numeric, strict=True)):
        words = [word for line in lines[1:_MOST_TERMINAL_ROWS] for word in line[place].split()]
        longest = max(map(len, [*words, *name.split("_")]), default=1)
        header = Text(name.replace("_", "_\n") if right and len(name) > 10 else name)
        table.add_column(
            header,
            justify="right" if right else "left",
            overflow="fold",
            min_width=min(longest, 20),
        )
    for number, line in enumerate(lines[1 : _MOST_TERMINAL_ROWS + 1]):
        table.add_row(*map(Text, line), style="bold red" if is_marked(number) else None)
    Console().print(table, crop=False)
    if len(lines) - 1 > _MOST_TERMINAL_ROWS:
        tell(f"{_MOST_TERMINAL_ROWS} of {len(lines) - 1:,} rows shown. Pipe the output for all.")


def _printable(text: str) -> str:
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def _csv_value(value: Any) -> Any:
    if isinstance(value, list | dict):
        return json.dumps(_json_value(value), ensure_ascii=False, default=str)
    if isinstance(value, str) and _FORMULA.match(value) and not _PLAIN_NUMBER.fullmatch(value):
        return "'" + value  # or a spreadsheet would run it
    return str(value).lower() if isinstance(value, bool) else value


def _json_value(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_json_value, value))
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
