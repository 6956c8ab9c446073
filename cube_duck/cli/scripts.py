"""Run SQL statements, and the dot commands between them."""

from __future__ import annotations

import time

import click
from duckdb import DuckDBPyConnection as Connection

from cube_duck.cli.output import print_statement
from cube_duck.cli.tables import tell
from cube_duck.database.names import quote_text
from cube_duck.errors import CubeError
from cube_duck.querying.sql.lexer import tokenize

_HELP = """\
.tables [PATTERN]  List tables and views; % in a pattern stands for any text.
.schema [PATTERN]  Show their CREATE statements.
.timer on|off      Show how long each statement takes.
.help              Show this.
.quit              Leave, as Ctrl-D does."""
_LISTED = """
FROM (SELECT database_name, schema_name, table_name AS name, 'table' AS kind, sql
      FROM duckdb_tables()
      UNION ALL
      SELECT database_name, schema_name, view_name, 'view', sql
      FROM duckdb_views() WHERE NOT internal)
WHERE schema_name <> 'cube_duck' AND name ILIKE {} ORDER BY database_name, schema_name, name"""


class Scripts:
    def __init__(self, connection: Connection, style: str) -> None:
        self._connection = connection
        self._style = style
        self._is_timed = False

    def run(self, script: str) -> None:
        pending = ""
        for line in script.splitlines(keepends=True):
            if line.lstrip().startswith(".") and is_complete(pending):
                self._statements(pending)
                command, *arguments = line.strip().removesuffix(";").split(maxsplit=1)
                if command in (".quit", ".exit"):
                    return
                self._command(command, "".join(arguments))
                pending = ""
            else:
                pending += line
        self._statements(pending)

    def _statements(self, script: str) -> None:
        for statement in self._connection.extract_statements(script):
            started = time.perf_counter()
            print_statement(self._connection, statement, self._style)
            if self._is_timed:
                tell(f"Time: {time.perf_counter() - started:.3f} s")

    def _command(self, command: str, argument: str) -> None:
        listed = _LISTED.format(quote_text(argument or "%"))
        if command == ".tables":
            columns = 'name, kind, schema_name AS "schema", database_name AS "database"'
            print_statement(self._connection, f"SELECT {columns} {listed}", self._style)
        elif command == ".schema":
            for (definition,) in self._connection.execute(f"SELECT sql {listed}").fetchall():
                tell(definition, err=False)
        elif command == ".timer" and argument.lower() in ("on", "off", ""):
            self._is_timed = argument.lower() == "on" if argument else not self._is_timed
        elif command == ".help":
            click.echo(_HELP)
        else:
            raise CubeError(f"There is no command {f'{command} {argument}'.strip()!r}. See .help.")


def is_complete(script: str) -> bool:
    try:
        words = tokenize(script).words[:-1]
    except CubeError as error:  # an open quote may yet be closed; for the rest DuckDB is the judge
        return "Unclosed quote" not in str(error) and script.rstrip().endswith(";")
    return not words or words[-1] == ";"
