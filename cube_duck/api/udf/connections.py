"""Keep the registered connections, by the token that their macros pass."""

from __future__ import annotations

import itertools
import weakref

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.session.state import Session

_next_token = itertools.count(1)
_sessions: weakref.WeakKeyDictionary[Connection, tuple[int, Session]] = weakref.WeakKeyDictionary()
_connections: weakref.WeakValueDictionary[int, Connection] = weakref.WeakValueDictionary()
_default: list[Connection] = []


def is_known(connection: Connection) -> bool:
    return connection in _sessions


def enrol(connection: Connection) -> tuple[int, Session]:
    if connection not in _sessions:
        _sessions[connection] = next(_next_token), Session()
    token, session = _sessions[connection]
    _connections[token] = connection
    return token, session


def find(token: int) -> tuple[Connection, Session]:
    connection = _connections.get(token)
    if connection is None:  # only the default connection outlives its Python object
        _default[:] = [connection := duckdb.default_connection()]
        _connections[token] = connection
        enrol(connection)
    return connection, _sessions[connection][1]
