"""List the Parquet files of a source, and read what their footers say."""

from __future__ import annotations

import glob
import json
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any, NamedTuple
from urllib.parse import unquote

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import describe
from cube_duck.database.names import FILES, TableName, fold, quote, quote_text
from cube_duck.errors import TrainingError, first_line

_PARTITION = re.compile(r"([^/\\=?]+)=[^/\\=?]*(?=[/\\])")
_OF_FILE = {"filename", "file_index"}  # columns that DuckDB adds if a view selects them
_WEB = ("http://", "https://")  # where a path is never a pattern, and may have no date
_PATH = "cube_duck_file"
_TEXT = r"'(?:[^']|'')*'"
_NAME = r'(?:\w+|"(?:[^"]|"")*")'
_PATHS = rf"{_TEXT}|(?:\[|(?:main\.)?list_value\(){_TEXT}(?:, {_TEXT})*[\])]"
_HIVE = r", \(?hive_partitioning :?= (?:true|1|CAST\('t' AS BOOLEAN\))\)?"
# As DuckDB writes back a view that only picks columns.
_PLAIN_VIEW = re.compile(
    rf"CREATE (?:TEMP(?:ORARY)? )?VIEW {_NAME}(?:\.{_NAME})* AS "
    rf"SELECT (?:\*|{_NAME}(?:, {_NAME})*) FROM "
    rf"(?:(?:read_parquet|parquet_scan)\(({_PATHS})(?:{_HIVE})?\)|['\"]([^'\"]*\.parquet)['\"]);?\s*"
)


class File(NamedTuple):
    path: str
    size: int
    modified: int  # in microseconds
    footer: str  # a hash of its row groups' sizes and statistics
    group_rows: tuple[int, ...]


@dataclass(frozen=True)
class Lake:
    patterns: Sequence[str]
    files: Sequence[File]

    @property
    def row_count(self) -> int:
        return sum(sum(file.group_rows) for file in self.files)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str | None) -> Lake | None:
        """Read a stored lake.

        One that is missing or damaged gives None, which only costs a scan.
        """
        try:
            parts = json.loads(text or "")
            files = [File(*file)._replace(group_rows=tuple(file[-1])) for file in parts["files"]]
            return cls(parts["patterns"], files)
        except (ValueError, KeyError, TypeError):
            return None

    def change_to(self, later: Lake) -> str | None:
        """Say what has changed, as far as names, sizes and footers tell."""
        then, now = ({f.path: (f.size, f.footer) for f in lake.files} for lake in (self, later))
        changes = {
            "gone": then.keys() - now.keys(),
            "changed": {path for path in then.keys() & now.keys() if then[path] != now[path]},
            "new": now.keys() - then.keys(),
        }
        found = (
            f"{len(p):,} file(s) are {word}, such as {min(p)}" for word, p in changes.items() if p
        )
        return "; ".join(found) or None

    def appended(self, later: Lake) -> Sequence[File]:
        """Return the new files, if all the others are untouched."""
        earlier = set(self.files)
        is_whole = list(self.patterns) == list(later.patterns) and earlier <= set(later.files)
        return [file for file in later.files if file not in earlier] if is_whole else []


def find_lake(connection: Connection, table: TableName) -> Lake | None:
    """Read the footers of Parquet files, or of a plain view of them. Any other table gives None."""
    if not (patterns := _patterns(connection, table)):
        return None
    # Parquet's own reader knows what a folder stands for.
    paths = _footers(
        connection, "SELECT file_name FROM parquet_file_metadata({})", patterns, as_list
    )
    modified = "0" if patterns[0].startswith(_WEB) else "epoch_us(last_modified)"
    listed = connection.execute(
        f"SELECT filename, size, {modified} "
        f"FROM read_blob({exact_paths([path for (path,) in paths])}) ORDER BY 1"
    ).fetchall()
    groups: dict[str, list[tuple[int, int]]] = defaultdict(list)
    query = """
        SELECT file_name, any_value(row_group_num_rows),
               sum(hash(path_in_schema, stats_min_value, stats_max_value, stats_null_count,
                        total_compressed_size))
        FROM parquet_metadata({})
        GROUP BY file_name, row_group_id ORDER BY file_name, row_group_id"""
    for path, rows, digest in _footers(connection, query, [path for path, *_ in listed]):
        groups[path].append((rows, digest))
    return Lake(
        patterns,
        [
            File(
                path,
                size,
                modified or 0,
                f"{sum(d for _, d in of_file):x}",
                tuple(n for n, _ in of_file),
            )
            for path, size, modified in listed
            for of_file in [groups[path]]
        ],
    )


def file_constants(
    connection: Connection, table: TableName, lake: Lake, declared: Collection[str]
) -> dict[str, dict[str, str]]:
    """Ask DuckDB for the columns that come from each file's path, as SQL for their texts."""
    first = lake.files[0].path
    plain = f"read_parquet({exact_paths([first])}, hive_partitioning = false)"
    stored = set(map(fold, describe(connection, plain)))
    keys = {fold(unquote(key)) for key in _PARTITION.findall(first)}
    # Unless all files have the same partitions, DuckDB reads none of them.
    layouts = {frozenset(_PARTITION.findall(file.path)) for file in lake.files}
    keys -= set() if table.has_partitions and len(layouts) == 1 else stored
    if not (names := [name for name in declared if fold(name) in keys | _OF_FILE - stored]):
        return {}
    source = table.sql[:-1] if table.database == FILES else f"read_parquet({as_list(lake.patterns)}"
    return {
        path: dict(zip(names, map(_text_or_null, texts), strict=True))
        for path, *texts in connection.execute(_constants_sql(source, names, stored)).fetchall()
    }


def _constants_sql(unclosed_reader: str, names: Sequence[str], stored: Collection[str]) -> str:
    """Write a query of each file's path, and of its values of some columns."""
    values = (_PATH if fold(n) == "filename" and "filename" not in stored else n for n in names)
    texts = ", ".join(f"{quote(value)}::VARCHAR" for value in values)
    first_rows = "" if "file_row_number" in stored else "WHERE file_row_number = 0"
    return (
        f"SELECT DISTINCT {_PATH}, {texts} "
        f"FROM {unclosed_reader}, filename = '{_PATH}') {first_rows}"
    )


def _text_or_null(text: str | None) -> str:
    return "NULL" if text is None else quote_text(text)


def rows_of_files(connection: Connection, table: TableName, files: Sequence[File]) -> str:
    """Write the rows of some of a source's files, with its columns; or nothing, if that fails."""
    declared, patterns = describe(connection, table.sql), _patterns(connection, table)
    if not _OF_FILE.isdisjoint(map(fold, declared)):
        return ""
    reader = table.sql[:-1] if table.database == FILES else f"read_parquet({as_list(patterns)}"
    paths = ", ".join(quote_text(file.path) for file in files)
    return (
        f"(SELECT {', '.join(map(quote, declared))} FROM {reader}, filename = '{_PATH}') "
        f"WHERE {_PATH} IN ({paths}))"
    )


def hides_row_numbers(connection: Connection, lake: Lake) -> bool:
    """Tell whether a stored column has the name of DuckDB's own for a row's place in its file."""
    query = "SELECT 1 FROM parquet_schema({}) WHERE lower(name) = 'file_row_number' LIMIT 1"
    return bool(_footers(connection, query, [file.path for file in lake.files]))


def require_like_types(connection: Connection, lake: Lake) -> None:
    """Refuse a column that is text in just some files, since their order then decides its type."""
    query = """
        SELECT lower(path_in_schema), type = 'BYTE_ARRAY', min(file_name) FROM parquet_metadata({})
        WHERE stats_null_count IS DISTINCT FROM num_values GROUP BY 1, 2 ORDER BY 1, count(*)"""
    found = _footers(connection, query, [file.path for file in lake.files])
    for (name, _, odd), (other, _, usual) in pairwise(found):
        if name == other:
            raise TrainingError(
                f"Column {name!r} is text in only one of {odd} and {usual}. "
                "Correct it, or train on a view with union_by_name."
            )


def as_list(paths: Sequence[str]) -> str:
    return f"[{', '.join(map(quote_text, paths))}]"


def exact_paths(paths: Sequence[str]) -> str:
    """Write paths as a list in which nothing is a pattern."""
    return as_list([path if path.startswith(_WEB) else glob.escape(path) for path in paths])


def _patterns(connection: Connection, table: TableName) -> list[str]:
    if table.database == FILES:
        return [table.name] if table.sql.startswith("read_parquet") else []
    views = connection.execute(
        "SELECT sql FROM duckdb_views() WHERE (database_name, schema_name, view_name) = "
        f"({', '.join(map(quote_text, table))})"
    ).fetchall()
    if not views or not (plain := _PLAIN_VIEW.fullmatch(views[0][0] or "")):
        return []
    quoted = re.findall(_TEXT, plain[1] or "")
    return [text[1:-1].replace("''", "'") for text in quoted] or [plain[2]]


def _footers(
    connection: Connection,
    query: str,
    paths: Sequence[str],
    listed: Callable[[Sequence[str]], str] = exact_paths,
) -> list[tuple[Any, ...]]:
    try:
        return connection.execute(query.format(listed(paths))).fetchall()
    except duckdb.InterruptException:
        raise
    except duckdb.Error as error:
        if "No files found" in str(error):
            raise TrainingError(f"No file matches {', '.join(paths)}.") from error
        raise TrainingError(f"Cannot read the files: {first_line(error)}") from error
