"""Load files and data sets in one transaction, so that a failure changes nothing."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import describe
from cube_duck.database.connection import scalar, transaction
from cube_duck.database.names import fold, quote
from cube_duck.errors import LoadError, first_line
from cube_duck.loading.datasets import Dataset, declared_datasets
from cube_duck.loading.files import files_query, find_files, table_name
from cube_duck.loading.settings import Note, ReadSettings


class LoadRow(TypedDict):
    table: str
    rows: int
    columns: list[str]


def load(
    connection: Connection,
    sources: Sequence[str],
    note: Note,
    table: str | None = None,
    replace: bool = False,
    origin: str | None = None,
    settings: ReadSettings | None = None,
) -> list[LoadRow]:
    """Load files or a data set.

    Each file becomes a table named after it, unless `table` names one for them all.
    """
    datasets = _named_datasets(sources, origin)
    with tempfile.TemporaryDirectory() as scratch, connection.cursor() as cursor:
        loader = _Loader(cursor, Path(scratch), replace, note)
        named = {dataset.name for dataset in datasets}
        files = [f for s in sources if s not in named for f in find_files(s, loader.scratch, note)]
        if not files and not datasets:
            raise LoadError(f"There is no data file in {', '.join(sources)}.")
        try:
            with transaction(cursor):
                rows = [row for d in datasets for row in loader.dataset(d, table, origin)]
                return rows + loader.files(files, table, settings or ReadSettings())
        except duckdb.Error as error:
            raise LoadError(f"Could not load {', '.join(sources)}: {first_line(error)}") from error


def _named_datasets(sources: Sequence[str], origin: str | None) -> list[Dataset]:
    declared = declared_datasets()
    datasets = [declared[s] for s in sources if s in declared and not Path(s).is_file()]
    if origin is not None and len(datasets) != 1:
        raise LoadError("--from goes with the name of one data set.")
    return datasets


@dataclass(frozen=True)
class _Loader:
    cursor: Connection
    scratch: Path
    replace: bool
    note: Note

    def files(
        self, paths: Sequence[Path], table: str | None, settings: ReadSettings
    ) -> list[LoadRow]:
        groups: dict[str, list[Path]] = {}
        for path in paths:
            groups.setdefault(fold(table or table_name(path)), []).append(path)
        names = [table or table_name(group[0]) for group in groups.values()]
        self._require_free(names)
        return [
            self._create(name, files_query(self.cursor, group, self.scratch, settings, self.note))
            for name, group in zip(names, groups.values(), strict=True)
        ]

    def dataset(self, dataset: Dataset, table: str | None, origin: str | None) -> list[LoadRow]:
        if table and len(dataset.tables) > 1:
            raise LoadError(f"The data set {dataset.name} has several tables. Leave out --table.")
        self._require_free([table] if table else list(dataset.tables))
        if dataset.setup:
            self.cursor.execute(dataset.setup)
        try:
            queries = dataset.queries(origin, self.scratch)
            rows = [self._create(table or name, query) for name, query in queries.items()]
            for row in rows:
                if not row["rows"]:
                    raise LoadError(
                        f"{row['table']} of {dataset.name} came out empty. Check the source."
                    )
        except (LoadError, duckdb.Error) as error:
            if "Cannot download" not in str(error):  # then the files so far are worth keeping
                dataset.forget_downloads(origin)
            raise
        self._describe(dataset, rows)
        return rows

    def _describe(self, dataset: Dataset, rows: Sequence[LoadRow]) -> None:
        for row, (name, declared) in zip(rows, dataset.tables.items(), strict=True):
            if row["rows"] != declared.rows:
                self.note(f"{name} has {row['rows']:,} rows; the original has {declared.rows:,}.")
        self.note(f"Credit: {dataset.credit}")
        if dataset.joins:
            self.note("For train-join: " + " ".join(f"--join '{join}'" for join in dataset.joins))

    def _require_free(self, names: Sequence[str]) -> None:
        taken = self.cursor.execute(
            """SELECT table_name FROM information_schema.tables
               WHERE table_catalog = current_database() AND table_schema = current_schema()"""
        ).fetchall()
        for (name,) in [] if self.replace else taken:
            if fold(name) in map(fold, names):
                raise LoadError(f"Table {name!r} exists. Pass --replace, or another --table.")

    def _create(self, name: str, query: str) -> LoadRow:
        self.cursor.execute(f"CREATE OR REPLACE TABLE {quote(name)} AS {query}")
        columns = [
            f"{column} {kind}" for column, kind in describe(self.cursor, quote(name)).items()
        ]
        rows = scalar(self.cursor, f"SELECT count(*) FROM {quote(name)}")
        return LoadRow(table=name, rows=rows, columns=columns)
