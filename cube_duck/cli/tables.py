"""Print rows of text as a table, aligned for a pipe or fitted to the width of a terminal."""

from __future__ import annotations

import re
import shutil
import sys
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import click

_MOST_TERMINAL_ROWS = 500
_MOST_ROWS_AS_LISTS = 12
_UNBROKEN = 20  # characters of a word that a column has room for
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")

Lines = Sequence[Sequence[str]]  # the header first


def printable(text: str) -> str:
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def tell(message: str, err: bool = True) -> None:
    """Print a sentence or two, broken between words on a terminal."""
    text = printable(message)
    if (sys.stderr if err else sys.stdout).isatty():
        text = textwrap.fill(text, shutil.get_terminal_size().columns, break_on_hyphens=False)
    click.echo(text, err=err)


def print_table(lines: Lines, numeric: Sequence[bool], is_marked: Callable[[int], bool]) -> None:
    lines = [list(map(printable, line)) for line in lines]
    if not sys.stdout.isatty():
        return _print_aligned(lines, numeric)
    from rich.console import Console  # slow to import

    console, shown = Console(), lines[: _MOST_TERMINAL_ROWS + 1]
    widths = _fitted_widths(shown, numeric, console.width)
    if len(widths) < len(numeric) and len(shown) - 1 <= _MOST_ROWS_AS_LISTS and shown[1:]:
        return _print_as_lists(console, shown)
    console.print(_rich_table(shown, numeric, widths, is_marked))
    if len(widths) < len(numeric) or len(shown) < len(lines):
        tell(
            f"{len(shown) - 1:,} of {len(lines) - 1:,} rows and {len(widths)} of {len(numeric)} "
            "columns shown. Pipe the output for all."
        )
    return None


def _print_aligned(lines: Lines, numeric: Sequence[bool]) -> None:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in [lines[0], ["-" * width for width in widths], *lines[1:]]:
        cells = zip(line, widths, numeric, strict=True)
        click.echo("  ".join(t.rjust(w) if right else t.ljust(w) for t, w, right in cells).rstrip())


def _fitted_widths(lines: Lines, numeric: Sequence[bool], room: int) -> list[int]:
    """Return the widths of as many columns as fit without breaking a number or a short word."""
    from rich.cells import cell_len

    widths, wanted = list[int](), list[int]()
    for (name, *cells), is_number in zip(zip(*lines, strict=True), numeric, strict=True):
        words = [*_name_parts(name), *(word for cell in cells for word in cell.split())]
        least = min(max(map(cell_len, words), default=1), room if is_number else _UNBROKEN, room)
        if sum(widths) + len(widths) + least > room:
            break
        widths.append(least)
        wanted.append(max(least, *map(cell_len, [*cells, ""])))
    names = [max(cell_len(name), width) for name, width in zip(lines[0], wanted, strict=False)]
    for limits in wanted, names:  # values first, the narrowest column first
        while sum(widths) + len(widths) <= room:
            growing = [n for n, width in enumerate(widths) if width < limits[n]]
            if not growing:
                break
            widths[min(growing, key=widths.__getitem__)] += 1
    return widths


def _name_parts(name: str) -> list[str]:
    return re.findall(r"[^_\s]+_?|_", name)


def _rich_table(
    lines: Lines, numeric: Sequence[bool], widths: Sequence[int], is_marked: Callable[[int], bool]
) -> Any:
    from rich import box
    from rich.table import Table
    from rich.text import Text

    gap = 1 if all(len(name) <= width for name, width in zip(lines[0], widths, strict=False)) else 0
    is_roomy = gap and sum(widths) + 2 * len(widths) <= shutil.get_terminal_size().columns
    table = Table(
        box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, int(is_roomy), 0, 0)
    )
    for name, right, width in zip(lines[0], numeric, widths, strict=False):
        parts = textwrap.wrap(name.replace("_", "_ "), width) if len(name) > width else [name]
        header = Text("\n".join(part.replace("_ ", "_") for part in parts))
        table.add_column(header, justify="right" if right else "left", overflow="fold", width=width)
    for number, line in enumerate(lines[1:]):
        cells = map(Text, line[: len(widths)])
        table.add_row(*cells, style="bold red" if is_marked(number) else None)
    return table


def _print_as_lists(console: Any, lines: Lines) -> None:
    from rich.table import Table
    from rich.text import Text

    for number, line in enumerate(lines[1:]):
        table = Table.grid(padding=(0, 2))
        table.add_column(style="bold", overflow="fold", max_width=console.width // 3)
        table.add_column(overflow="fold")
        for name, cell in zip(lines[0], line, strict=True):
            table.add_row(Text(name), Text(cell))
        if number:
            console.print()
        console.print(table)
