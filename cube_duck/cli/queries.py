"""These commands take a query."""

from __future__ import annotations

from functools import partial

import click
from duckdb import DuckDBPyConnection as Connection

from cube_duck.api.handle import execute_by
from cube_duck.cli.opening import (
    auto_option,
    database_argument,
    mode_for,
    model_option,
    opened,
    sql_text,
)
from cube_duck.cli.output import Result, fetch_result, format_option, print_records, print_result
from cube_duck.cli.tables import tell
from cube_duck.querying.reports.compare import as_tree, remarks, worst_misestimate
from cube_duck.querying.reports.explain import verdict

_COMPARED = (
    "relation",
    "predicate",
    "actual_rows",
    "cube_rows",
    "low",
    "high",
    "cube_q_error",
    "duckdb_rows",
    "duckdb_q_error",
    "model",
)


@click.command()
@database_argument
@click.argument("query")
@model_option
@auto_option
@format_option
def compare(database: str, query: str, model: str | None, auto: bool, style: str) -> None:
    """Show CUBE's, DuckDB's and the true rows for each table and join of a query.

    \b
    Example:
      cube-duck compare nyc.duckdb 'FROM flights WHERE dep_delay > 60 AND arr_delay < 30'
    """
    with opened(database, mode_for(database, auto), auto=auto) as (_, cube):
        rows = cube.compare(sql_text(query), model=model)
    if style == "table":
        rows = [row | {"relation": "· " * depth + row["relation"]} for depth, row in as_tree(rows)]
    worst, sentence = worst_misestimate(rows)
    print_records(rows, style, brief=_COMPARED, is_marked=lambda number: number == worst)
    if style == "table":
        for remark in remarks(rows):
            tell(remark.lstrip("· "), err=False)
        if sentence:
            click.echo()
            tell(sentence.replace("· ", ""), err=False)


@click.command()
@database_argument
@click.argument("query")
@click.option("--explain", is_flag=True, help="Show the joins and the new text, not the result.")
@click.option(
    "--analyze/--no-analyze",
    default=True,
    help="With --explain: run the joins to count their rows.",
)
@click.option(
    "--max-rows", type=click.IntRange(0), help="Refuse if a join is estimated at more rows."
)
@auto_option
@format_option
def run(
    database: str,
    query: str,
    explain: bool,
    analyze: bool,
    max_rows: int | None,
    auto: bool,
    style: str,
) -> None:
    """Run a query, by a plan of CUBE's where that should be faster.

    \b
    Example:
      cube-duck run nyc.duckdb 'SELECT count(*) FROM flights JOIN planes USING (tailnum)'
    """
    if (max_rows is not None) if explain else not analyze:
        raise click.UsageError("--no-analyze goes with --explain, and --max-rows without it.")
    text = sql_text(query)
    with opened(database, mode_for(database, auto), auto=auto) as (_, cube):
        if not explain:
            return print_result(
                execute_by(cube, text, None, partial(_fetch, style=style), max_rows), style
            )
        rows = cube.explain(text, analyze=analyze)
        rewritten = None if rows[0]["reason"] else cube.optimize(text)
    counts = ("actual_rows",) if analyze else ("high",)
    print_records(rows, style, brief=("plan", "join", "cube_rows", *counts, "chosen"))
    for paragraph in verdict(rows) if style == "table" else ():
        click.echo()
        tell(paragraph, err=False)
    if rewritten and style == "table":
        click.echo(f"\n{rewritten}")
    return None


def _fetch(connection: Connection, sql: str, _: object, style: str) -> Result | None:
    return fetch_result(connection, sql, style)
