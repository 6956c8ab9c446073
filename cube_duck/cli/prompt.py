"""The interactive shell has a history, statements over several lines, and completion."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress

import duckdb
from duckdb import DuckDBPyConnection as Connection
from prompt_toolkit import PromptSession
from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document
from prompt_toolkit.history import FileHistory, History, InMemoryHistory
from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent

from cube_duck.api.udf import function_names
from cube_duck.cli.output import explanation, point_at
from cube_duck.cli.scripts import is_complete
from cube_duck.cli.tables import tell
from cube_duck.database.interrupts import interruptible
from cube_duck.database.names import plain_name, quote
from cube_duck.errors import CubeError
from cube_duck.loading.downloads import cache_folder

_FAREWELLS = {".exit", ".quit", "\\q", "exit", "quit"}
_LAST_WORD = re.compile(r'"?\w*$')


class Completions(Completer):
    """The shell completes our functions, and the database's tables and columns."""

    def __init__(self) -> None:
        self._names = function_names()

    def read(self, connection: Connection) -> None:
        with suppress(duckdb.Error):  # as in an aborted transaction
            rows = connection.execute(
                """SELECT DISTINCT unnest([table_name, column_name]) FROM duckdb_columns()
                   WHERE NOT internal AND schema_name <> 'cube_duck' ORDER BY 1"""
            ).fetchall()
            self._names = function_names() + [name for (name,) in rows]

    def get_completions(
        self, document: Document, complete_event: CompleteEvent
    ) -> Iterator[Completion]:
        typed = _LAST_WORD.findall(document.current_line_before_cursor)[0]
        for name in self._names if typed else ():
            if name.lower().startswith(typed.lstrip('"').lower()):
                yield Completion(quote(name) if typed[0] == '"' else plain_name(name), -len(typed))


def interact(connection: Connection, run: Callable[[str], None]) -> None:
    names, keys = Completions(), KeyBindings()
    keys.add("enter")(_submit_if_complete)
    session: PromptSession[str] = PromptSession(
        "cube> ",
        multiline=True,
        prompt_continuation="  ... ",
        history=_history(),
        completer=names,
        complete_while_typing=False,
        key_bindings=keys,
    )
    tell("End a statement with a semicolon. Tab completes names, and .help lists more.")
    while True:
        try:
            names.read(connection)
            script = session.prompt()
            if _is_farewell(script):
                return
            with interruptible(connection):  # anew, since each prompt takes the signals over
                run(script)
        except EOFError:
            return
        except KeyboardInterrupt:
            continue
        except (CubeError, duckdb.Error) as error:
            with suppress(KeyboardInterrupt):
                tell(f"Error: {explanation(error)}")
                point_at(error)


def _submit_if_complete(event: KeyPressEvent) -> None:
    buffer = event.current_buffer
    if _is_farewell(buffer.text) or buffer.text.lstrip()[:1] == "." or is_complete(buffer.text):
        buffer.validate_and_handle()
    else:
        buffer.insert_text("\n")


def _is_farewell(script: str) -> bool:
    return script.strip().rstrip(";").lower() in _FAREWELLS


def _history() -> History:
    path = cache_folder() / "history"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        os.close(os.open(path, os.O_CREAT | os.O_APPEND | os.O_WRONLY, 0o600))
    except OSError:
        return InMemoryHistory()
    return FileHistory(path)
