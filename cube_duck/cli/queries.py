"""These commands take a query."""

from __future__ import annotations

import click

from cube_duck.api.handle import call_of
from cube_duck.cli.opening import database_argument, model_option, opened, sql_text
from cube_duck.cli.output import format_option, print_records, print_statement
from cube_duck.cli.tables import tell
from cube_duck.ordering.execute import execute
from cube_duck.reports.compare import as_tree, remarks, worst_misestimate
from cube_duck.reports.explain import verdict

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
@format_option
def compare(database: str, query: str, model: str | None, style: str) -> None:
    """Show CUBE's, DuckDB's and the true rows for each table and join of a query.

    \b
    Example:
      cube-duck compare nyc.duckdb 'FROM flights WHERE dep_delay > 60 AND arr_delay < 30'
    """
    with opened(database, "read") as (_, cube):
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
@click.option("--explain", is_flag=True, help="Show both join orders instead of the result.")
@format_option
def run(database: str, query: str, explain: bool, style: str) -> None:
    """Run a query, in CUBE's join order where that should be faster.

    \b
    Example:
      cube-duck run nyc.duckdb 'SELECT count(*) FROM flights JOIN planes USING (tailnum)'
    """
    with opened(database, "read") as (_, cube):
        if not explain:
            execute(
                call_of(cube),
                sql_text(query),
                None,
                lambda c, sql, _: print_statement(c, sql, style),
            )
            return
        rows = cube.explain(sql_text(query))
    print_records(rows, style, brief=("plan", "join", "cube_rows", "actual_rows", "chosen"))
    if style == "table":
        click.echo()
        tell(verdict(rows), err=False)
