"""Sources that are Parquet files: which files those are, and what their footers say."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.names import FILES, TableName, quote_text
from cube_duck.errors import TrainingError, first_line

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
    # The model's test queries, each with its count and columns, to be continued on new files.
    tests: Sequence[tuple[str, int, Sequence[str]]] = ()

    @property
    def row_count(self) -> int:
        return sum(sum(file.group_rows) for file in self.files)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str | None) -> Lake | None:
        """None if it is missing or damaged, which only costs a scan."""
        try:
            parts = json.loads(text or "")
            files = [File(*own)._replace(group_rows=tuple(own[-1])) for own in parts["files"]]
            tests = [(str(sql), int(count), names) for sql, count, names in parts["tests"]]
            return cls(parts["patterns"], files, tests)
        except (ValueError, KeyError, TypeError):
            return None

    def change_to(self, later: Lake) -> str | None:
        """As far as names, sizes and footers tell."""
        then, now = ({f.path: (f.size, f.footer) for f in own.files} for own in (self, later))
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
        """The new files, if all the others are untouched."""
        earlier = set(self.files)
        is_whole = list(self.patterns) == list(later.patterns) and earlier <= set(later.files)
        return [file for file in later.files if file not in earlier] if is_whole else []


def find_lake(connection: Connection, table: TableName) -> Lake | None:
    """None unless the table is Parquet files, or a plain view of them. Reads only their footers."""
    if not (patterns := _patterns(connection, table)):
        return None
    listed = connection.execute(
        f"SELECT filename, size, epoch_us(last_modified) FROM read_blob({as_list(patterns)}) "
        "ORDER BY 1"
    ).fetchall()
    if not listed:
        raise TrainingError(f"No file matches {', '.join(patterns)}.")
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
            File(path, size, modified or 0, f"{sum(d for _, d in own):x}", tuple(n for n, _ in own))
            for path, size, modified in listed
            for own in [groups[path]]
        ],
    )


def disagreement(connection: Connection, lake: Lake) -> str | None:
    """Names the first file whose columns are not those of the others."""
    query = """SELECT file_name, name || ' ' || duckdb_type FROM parquet_schema({})
               WHERE duckdb_type IS NOT NULL AND coalesce(num_children, 0) = 0"""
    columns: dict[str, set[str]] = defaultdict(set)
    for path, column in _footers(connection, query, [file.path for file in lake.files]):
        columns[path].add(column)
    by_columns: dict[frozenset[str], list[str]] = defaultdict(list)
    for path, own in sorted(columns.items()):
        by_columns[frozenset(own)].append(path)
    usual, *others = sorted(by_columns, key=lambda own: -len(by_columns[own]))
    if not others:
        return None
    has, lacks = (
        ", ".join(sorted(own)) or "nothing" for own in (others[0] - usual, usual - others[0])
    )
    return (
        f"The columns of {by_columns[others[0]][0]} differ from those of {by_columns[usual][0]}: "
        f"it has {has} in place of {lacks}. Correct it, or train on a view with union_by_name."
    )


def as_list(paths: Sequence[str]) -> str:
    return f"[{', '.join(map(quote_text, paths))}]"


def exact_paths(paths: Sequence[str]) -> str:
    """As a list in which nothing is a pattern."""
    return as_list([re.sub(r"[*?[]", r"[\g<0>]", path) for path in paths])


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


def _footers(connection: Connection, query: str, paths: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    try:
        yield from connection.execute(query.format(exact_paths(paths))).fetchall()
    except duckdb.InterruptException:
        raise
    except duckdb.Error as error:
        with connection.cursor() as cursor:  # the error has ended any transaction
            for path in paths if len(paths) > 1 else ():
                list(_footers(cursor, query, [path]))
        raise TrainingError(f"Cannot read {paths[0]}: {first_line(error)}") from error
