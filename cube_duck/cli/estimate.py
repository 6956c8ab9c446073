"""The `estimate` command has a module to itself, so that it imports little and starts fast."""

from __future__ import annotations

import click

from cube_duck.api.handle import call_of
from cube_duck.cli.opening import (
    auto_option,
    database_argument,
    mode_for,
    model_option,
    opened,
    sql_text,
)
from cube_duck.cli.output import format_option, print_records
from cube_duck.querying.estimating.analysis import analyse
from cube_duck.querying.reports.subplans import row_hints


@click.command()
@database_argument
@click.argument("query")
@model_option
@click.option("--hints", is_flag=True, help="Print every sub-join as a pg_hint_plan Rows hint.")
@click.option("--result", is_flag=True, help="The rows returned, after grouping and LIMIT.")
@click.option("--guess", is_flag=True, help="Guess what no model covers, instead of refusing.")
@click.option("--bounds", is_flag=True, help="Also print the least and most rows there can be.")
@auto_option
@format_option
def estimate(
    database: str,
    query: str,
    model: str | None,
    hints: bool,
    result: bool,
    guess: bool,
    bounds: bool,
    auto: bool,
    style: str,
) -> None:
    """Estimate the rows of a query's FROM and WHERE. A QUERY of - is read from standard input.

    \b
    Example:
      cube-duck estimate nyc.duckdb 'FROM flights WHERE distance > 2000 AND air_time < 300'
    """
    if bounds and (result or hints):
        raise click.UsageError("--bounds is for FROM and WHERE. Leave out --result and --hints.")
    query = sql_text(query)
    with opened(database, mode_for(database, auto), functions=False, auto=auto) as (_, cube):
        ask = cube.bounds if bounds else cube.result_rows if result else cube.estimate
        rows = ask(query, model=model, check_stale=True, strict=not guess)
        if hints:
            click.echo(row_hints(analyse(call_of(cube), query, model=model)))
        else:
            print_records(rows if isinstance(rows, list) else [{"cube_rows": rows}], style)
