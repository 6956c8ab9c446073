"""Hash a table's rows in a way that ignores their order, and adds up over its pieces."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.names import quote
from cube_duck.errors import TrainingError

# DuckDB's hash function may change between releases. Fingerprints carry its value for a fixed
# input, and two of them are compared only if they agree on that.
_HASH_VERSION = "hash(1, 0.5::DOUBLE, 'a text of over twelve bytes', DATE '2000-01-01')"


class Fingerprint(NamedTuple):
    version: str
    total: int

    def __str__(self) -> str:
        return f"{self.version}:{self.total}"

    @classmethod
    def read(cls, text: str) -> Fingerprint:
        version, _, total = text.partition(":")
        return cls(version, int(total) if total.isdecimal() else -1)

    def merged(self, other: Fingerprint) -> Fingerprint:
        if self.version != other.version:
            raise TrainingError("The workers have different releases of DuckDB. Give them one.")
        return Fingerprint(self.version, self.total + other.total)


def fingerprint(connection: Connection, rows_sql: str, types: Mapping[str, str]) -> Fingerprint:
    """Hash all rows.

    Text counts as bytes: whether its hash follows a collation depends on the release.
    """
    values = (f"encode({quote(n)})" if kind == "VARCHAR" else quote(n) for n, kind in types.items())
    query = f"SELECT {_HASH_VERSION}, sum(hash(hash({', '.join(values)}))) FROM {rows_sql}"
    [(version, total)] = connection.execute(query).fetchall()
    return Fingerprint(str(version), total or 0)
