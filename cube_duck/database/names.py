"""Quote names and text, and read names as DuckDB does."""

from __future__ import annotations

import glob
import os
import re
import string
from functools import cache, lru_cache
from typing import NamedTuple

from cube_duck.database.connection import scalar, scratch

TEMPORARY = "temp"
FILES = "cube_duck files"  # in place of a database and a schema, for a path or glob

_PART = r'\s*(?:"((?:[^"]|"")+)"|([^."]+?))\s*'
_QUALIFIED = re.compile(rf"{_PART}(?:\.{_PART})?(?:\.{_PART})?")
_OTHER_FORMAT = re.compile(r"\.(csv|tsv|json|jsonl|ndjson)(\.gz|\.zst)?$", re.IGNORECASE)
_PATH = re.compile(r"[/\\*]|\.(parquet|pq)$", re.IGNORECASE)
_BELOW = "/./"  # follows a working folder whose own name looks like a partition
_LONGEST_NAME = 1000
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


class SearchPath(NamedTuple):
    """A search path says where a connection looks for names."""

    database: str
    schema: str = "main"
    setting: str = ""  # of that name


class TableName(NamedTuple):
    database: str
    schema: str
    name: str

    @property
    def sql(self) -> str:
        if self.database != FILES:
            return quote(*self)
        path = quote_text(self.name)
        other = _OTHER_FORMAT.search(self.name)
        if not self.has_partitions:
            reader = "parquet" if not other else "json" if "json" in other[1].lower() else "csv"
            return f"read_{reader}({path}, hive_partitioning = false)"
        return path if other else f"read_parquet({path})"

    @property
    def has_partitions(self) -> bool:
        """Tell whether folders like `k=1` in the path of files are columns."""
        return "=" not in self.name.rpartition(_BELOW)[0]

    def folded(self) -> TableName:
        return _folded(self)

    def short(self, path: SearchPath) -> str:
        """Return the name without the qualifiers that the path makes needless."""
        if self.database == FILES:
            return self.name
        if self.database in (path.database, TEMPORARY):
            here = self.schema == path.schema or self.database == TEMPORARY
            return self.name if here else f"{self.schema}.{self.name}"
        return f"{self.database}.{self.name}" if self.schema == "main" else ".".join(self)


@lru_cache(maxsize=1_024)
def _folded(table: TableName) -> TableName:
    return table if table.database == FILES else TableName(*map(fold, table))


def file_table(path: str, folder: str = "") -> TableName:
    """Name files so that they mean the same from anywhere. `folder` is the working one."""
    if is_remote(path) or os.path.isabs(path := os.path.expanduser(path)):
        return TableName(FILES, FILES, path if is_remote(path) else os.path.normpath(path))
    folder = glob.escape(os.path.abspath(folder))
    name = (
        folder + _BELOW + os.path.normpath(path)
        if "=" in folder
        else os.path.normpath(os.path.join(folder, path))
    )
    return TableName(FILES, FILES, name)


def is_remote(path: str) -> bool:
    return "://" in path


def is_path(name: str) -> bool:
    return bool(_PATH.search(name) or _OTHER_FORMAT.search(name))


def quote(*parts: str) -> str:
    return ".".join('"' + part.replace('"', '""') + '"' for part in parts)


def plain_name(name: str) -> str:
    """Write a name, in quotes only if it needs them."""
    is_plain = name.isascii() and name.isidentifier() and name.lower() not in _keywords()
    return name if is_plain else quote(name)


@cache
def _keywords() -> set[str]:
    query = (
        "SELECT list(keyword_name) FROM duckdb_keywords() WHERE keyword_category <> 'unreserved'"
    )
    with scratch() as connection:
        return set(scalar(connection, query))


def quote_text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def fold(name: str) -> str:
    """Put a name in lower case.

    DuckDB ignores the case of ASCII letters only: "É" and "é" are different names.
    """
    return name.lower() if name.isascii() else name.translate(_ASCII_LOWER)


def split_name(name: str) -> tuple[str, ...]:
    """Split a name such as `db."my.table"` into its parts.

    Text that is no such name is one part.
    """
    match = _QUALIFIED.fullmatch(name) if len(name) <= _LONGEST_NAME else None
    if not match:
        return (name,)
    pairs = zip(match.groups()[::2], match.groups()[1::2], strict=True)
    return tuple(bare or quoted.replace('""', '"') for quoted, bare in pairs if quoted or bare)
