"""The `sql` command runs a statement, a script, or an interactive shell."""

from __future__ import annotations

import sys

import click
import duckdb

from cube_duck.cli.opening import auto_option, database_argument, opened, sql_text
from cube_duck.cli.output import explanation, format_option, point_at
from cube_duck.cli.scripts import Scripts
from cube_duck.cli.tables import tell


@click.command()
@database_argument
@click.argument("statement", required=False)
@click.option("--read-only", is_flag=True, help="Let other readers open the database meanwhile.")
@auto_option
@format_option
def sql(database: str, statement: str | None, read_only: bool, auto: bool, style: str) -> None:
    """Run SQL with the cube_* functions. Without any, read standard input or start a shell.

    \b
    Example:
      cube-duck sql nyc.duckdb "SELECT cube_selectivity('flights', 'dep_delay > 60')"
    """
    try:
        with opened(database, "read" if read_only else "create", auto=auto) as (connection, _):
            scripts = Scripts(connection, style)
            if statement is None and sys.stdin.isatty():
                from cube_duck.cli.prompt import interact  # prompt_toolkit is slow to import

                interact(connection, scripts.run)
            else:
                scripts.run(sql_text(statement))
    except duckdb.Error as error:
        tell(f"Error: {explanation(error)}")
        point_at(error)
        sys.exit(1)
