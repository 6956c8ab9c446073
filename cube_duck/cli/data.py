"""These commands bring data in."""

from __future__ import annotations

from typing import Any

import click

from cube_duck.cli.opening import database_argument, opened
from cube_duck.cli.output import format_option, print_records
from cube_duck.cli.tables import tell
from cube_duck.loading import load as loading
from cube_duck.loading.datasets import declared_datasets
from cube_duck.loading.settings import ReadSettings


def _one_character(_context: click.Context, _option: click.Parameter, text: str | None) -> Any:
    if text in ("tab", "\\t"):
        return "\t"
    if text is not None and (len(text) != 1 or text in '"\r\n'):
        raise click.BadParameter("give one character, or 'tab'.")
    return text


def _one_or_none(_context: click.Context, _option: click.Parameter, text: str | None) -> Any:
    if text and (len(text) != 1 or not text.isascii() or text in "\r\n"):
        raise click.BadParameter("give one ASCII character, or '' for none.")
    return text


@click.command()
@format_option
def datasets(style: str) -> None:
    """List the data sets that `load` knows by name.

    \b
    Example:
      cube-duck datasets
    """
    rows = [
        {
            "name": dataset.name,
            "about": dataset.about,
            "tables": list(dataset.tables),
            "rows": sum(table.rows for table in dataset.tables.values()),
            "credit": dataset.credit,
            "source": list(dataset.urls) or [f"the package {dataset.package}"],
            "joins": list(dataset.joins),
        }
        for dataset in declared_datasets().values()
    ]
    print_records(rows, style, brief=("name", "about", "rows", "credit"))


@click.command()
@database_argument
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@click.option("--table", help="One table for all the files. By default, one named after each.")
@click.option("--replace", is_flag=True, help="Replace a table that exists.")
@click.option("--from", "origin", metavar="PATH", help="A data set's copy: file, folder or mirror.")
@click.option("--encoding", help="For example cp1251.")
@click.option("--delimiter", callback=_one_character, help="One character, or 'tab'.")
@click.option("--quote", callback=_one_or_none, help="Around a field. '' says there is none.")
@click.option("--escape", callback=_one_or_none, help="Before a quote within a field.")
@click.option("--comment", callback=_one_or_none, help="Hides the rest of a line. '' for none.")
@click.option("--skip", type=click.IntRange(0), help="Lines above the header.")
@click.option("--header/--no-header", default=None, help="Whether the first row holds names.")
@click.option("--decimal", type=click.Choice([".", ","]), help="Settles 1.234 and 1,234.")
@click.option("--date-order", type=click.Choice(["dmy", "mdy"]), help="Settles 01/02/2024.")
@click.option("--null", "nulls", multiple=True, help="A text that means NULL in every column.")
@click.option("--text", multiple=True, metavar="COLUMN", help="A column to leave as text.")
@click.option("--sheet", help="The sheet of an xlsx file.")
@format_option
def load(
    database: str,
    sources: tuple[str, ...],
    table: str | None,
    replace: bool,
    origin: str | None,
    style: str,
    **settings: Any,
) -> None:
    """Load files, a glob or a named data set as tables.

    Reads CSV, TSV, Parquet, JSON, JSON Lines and xlsx, also gzipped or zipped.

    \b
    Example:
      cube-duck load nyc.duckdb flights
    """
    with opened(database, "create") as (connection, _):
        rows = loading.load(
            connection, sources, tell, table, replace, origin, ReadSettings(**settings)
        )
    print_records(rows, style)
