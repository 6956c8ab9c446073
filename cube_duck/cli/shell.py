"""The `sql` command: a statement, a script, or an interactive shell."""

from __future__ import annotations

import sys

import click
from duckdb import DuckDBPyConnection as Connection

from cube_duck.cli.opening import database_argument, opened, sql_text
from cube_duck.cli.output import format_option, print_result

_NO_ROWS = ("Count", "Success", "")  # what DuckDB returns for a statement that is no query


@click.command()
@database_argument
@click.argument("statement", required=False)
@click.option("--read-only", is_flag=True, help="Let other readers open the database meanwhile.")
@format_option
def sql(database: str, statement: str | None, read_only: bool, style: str) -> None:
    """Run SQL with the cube_* functions. Without any, read standard input or start a shell.

    \b
    Example:
      cube-duck sql nyc.duckdb "SELECT cube_selectivity('flights', 'dep_delay > 60')"
    """
    with opened(database, "read" if read_only else "create") as (connection, _):
        if statement is None and sys.stdin.isatty():
            from cube_duck.cli.prompt import interact  # prompt_toolkit is slow to import

            interact(connection, lambda script: run_script(connection, script, style))
        else:
            run_script(connection, sql_text(statement), style)


def run_script(connection: Connection, script: str, style: str) -> None:
    for statement in connection.extract_statements(script):
        connection.execute(statement)
        names = ", ".join(column[0] for column in connection.description or ())
        if statement.type.name == "SELECT" or names not in _NO_ROWS:
            print_result(connection, style)
        else:
            connection.fetchall()
