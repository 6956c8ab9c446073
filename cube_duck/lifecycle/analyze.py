"""Make a whole database ready for estimates, and keep it so."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any, TypedDict

from cube_duck.database.catalog import Catalog, describe
from cube_duck.database.names import TableName, fold, quote
from cube_duck.discovery.in_queries import Usage, read_usage
from cube_duck.errors import CubeError, CubeWarning, DeviceError, InvalidOption, StorageError
from cube_duck.lifecycle import surveying
from cube_duck.lifecycle.join_plan import JoinRequest
from cube_duck.lifecycle.surveying import NeededModel
from cube_duck.lifecycle.train import Training
from cube_duck.model.description import Recipe, Source
from cube_duck.session import options
from cube_duck.session.background import run_job
from cube_duck.session.staleness import source_change
from cube_duck.session.state import Call
from cube_duck.sources.tables import resolve_columns
from cube_duck.storage import store
from cube_duck.storage.store import Entry

_LEAST_SECONDS = 0.05


class AnalyzeRow(TypedDict):
    name: str | None  # None for a table that cannot be modelled
    action: str  # "trained", "refreshed", "unchanged", "left alone", "dropped" or "failed"
    tables: list[str]
    fitted: list[str]  # those of them that were learned in this run
    joins: list[str]
    evidence: list[str]  # for each join
    size_bytes: int | None
    seconds: float
    q_error_p95: float | None
    note: str | None


def analyze(call: Call, names: Any, queries: Any, recipe: Recipe) -> list[AnalyzeRow]:
    """Find the joins, and train whatever is due.

    `queries` names a table with a column `query`, or is a list of them.
    """
    started, catalog = time.monotonic(), call.catalog()
    with call.caller.cursor() as cursor:
        store.require_writable(cursor, catalog.search_path.database)
    usage = None if queries is None else _usage(call, catalog, queries)
    if (names := options.names("tables", names)) is not None:
        tables = list(dict.fromkeys(map(catalog.readable, names)))
    else:
        tables = sorted(usage.columns) if usage else surveying.all_tables(call, catalog)
    # A SQL function starts over after each question, so all are asked before anything is stored.
    entries = call.session.library.entries(call.caller)
    every = [
        *tables,
        *(table for entry in entries for table in entry.source_tables if table.schema),
    ]
    catalog.check([*every, *([table.name] for table in every)])
    with call.caller.mirror(*(f"FROM {table.sql}" for table in every)):
        pass
    survey = run_job("Analyzing", call.caller, lambda job: surveying.survey(job, tables, usage))
    deadline = started + (recipe.max_seconds or math.inf)
    analyzer = _Analyzer(call, catalog, recipe, usage is not None, deadline, survey.needs)
    rows = [
        analyzer.row(None, "failed", [table], note=why) for table, why in survey.failures.items()
    ]
    rows += [row for need in survey.needs for row in analyzer.provide(need)]
    return rows + analyzer.drop_outdated()


@dataclass
class _Analyzer:
    call: Call
    catalog: Catalog
    recipe: Recipe
    names_columns: bool
    deadline: float
    needs: Sequence[NeededModel]

    def __post_init__(self) -> None:
        self._home = self.catalog.search_path.database
        self._all_work = self._work_left = sum(need.work for need in self.needs)
        self._serving: dict[str, set[TableName]] = {}  # the tables, by the model's name

    def provide(self, need: NeededModel) -> Iterator[AnalyzeRow]:
        started = time.monotonic()
        try:
            row = self._provide(need)
        except (DeviceError, StorageError):
            raise
        except CubeError as error:
            row = self.row(None, "failed", list(need.scans), note=str(error))
        joins = [join.sql(self.catalog.written) for join in need.joins]
        evidence = [join.evidence for join in need.joins]
        yield row | {"joins": joins, "evidence": evidence, "seconds": time.monotonic() - started}
        if row["action"] == "failed" and need.joins:
            for table, scan in need.scans.items():
                yield from self.provide(NeededModel({table: scan}, []))
        else:
            self._work_left -= need.work

    def drop_outdated(self) -> list[AnalyzeRow]:
        """Return our own models whose tables are gone, or are now in another of ours."""
        served, rows = {table for tables in self._serving.values() for table in tables}, []
        for entry in self._entries():
            tables = entry.source_tables
            is_spare = all(table in served or not self.catalog.find(table) for table in tables)
            if _is_ours(entry) and entry.name not in self._serving and is_spare:
                with self.call.caller.cursor() as cursor:
                    store.drop(cursor, entry.database, entry.name)
                rows.append(self.row(entry, "dropped", tables))
        return rows

    def row(
        self,
        entry: Entry | None,
        action: str,
        tables: Sequence[TableName],
        fitted: Sequence[TableName] = (),
        note: str | None = None,
    ) -> AnalyzeRow:
        path = self.catalog.search_path
        return AnalyzeRow(
            name=entry.name if entry else None,
            action=action,
            tables=[table.short(path) for table in tables],
            fitted=[table.short(path) for table in fitted],
            joins=[],
            evidence=[],
            size_bytes=entry.size_bytes if entry else None,
            seconds=0.0,
            q_error_p95=entry.described().report.q_error_p95 if entry else None,
            note=note,
        )

    def _provide(self, need: NeededModel) -> AnalyzeRow:
        tables, entries = list(need.scans), self._entries()
        covering = [entry for entry in entries if self._covers(entry, need)]
        if theirs := [entry for entry in covering if not _is_ours(entry)]:
            change = next(filter(None, self._changes(theirs[0]).values()), None)
            return self.row(theirs[0], "left alone", tables, note=change)
        if covering:
            return self._refresh(need, covering[0], is_covering=True)
        if old := next((entry for entry in entries if self._can_grow_into(entry, need)), None):
            return self._refresh(need, old, is_covering=False)
        name = self._new_name(need)
        fitted = self._train(name, tables, self._recipe(need, None), None, [])
        return self._trained(name, "trained", tables, fitted, [])

    def _can_grow_into(self, entry: Entry, need: NeededModel) -> bool:
        """Tell whether one of our models is of the needed kind, and has only needed tables."""
        if not _is_ours(entry) or entry.name in self._serving:
            return False
        tables = {table for table in entry.source_tables if self.catalog.find(table)}
        is_alike = bool(entry.described().recipe.joins) == bool(need.joins)
        return is_alike and bool(tables) and tables <= need.scans.keys()

    def _refresh(self, need: NeededModel, old: Entry, is_covering: bool) -> AnalyzeRow:
        tables, changes = list(need.scans), self._changes(old)
        recipe = self._recipe(need, old if is_covering else None)
        is_too_large = _is_too_large(old, recipe.max_bytes)
        if is_covering and not any(changes.values()) and not is_too_large:
            self._serving[old.name] = set(old.source_tables)
            return self.row(old, "unchanged", tables)
        unchanged = [table for table, change in changes.items() if not change and not is_too_large]
        fitted = self._train(old.name, tables, recipe, old, unchanged)
        return self._trained(old.name, "refreshed", tables, fitted, changes.values())

    def _trained(
        self,
        name: str,
        action: str,
        tables: Sequence[TableName],
        fitted: Sequence[TableName],
        changes: Iterable[str | None],
    ) -> AnalyzeRow:
        new = next(entry for entry in self._entries() if entry.name == name)
        self._serving[name] = set(new.source_tables)
        notes = [*filter(None, changes), *new.described().report.notes]
        return self.row(new, action, tables, fitted, " ".join(notes) or None)

    def _train(
        self,
        name: str,
        tables: Sequence[TableName],
        recipe: Recipe,
        old: Entry | None,
        unchanged: Sequence[TableName],
    ) -> list[TableName]:
        """Train and store a model, and return the tables that were fitted."""
        training = Training(self.call, self.catalog, self._home, name, recipe)
        load = partial(self.call.session.library.load, self.call.caller)
        if not recipe.joins:
            is_alike = old and old.described().recipe.max_bytes == recipe.max_bytes
            training.of_table(tables[0], earlier=load(old) if old and is_alike else None)
            return [tables[0]]
        request = JoinRequest(self.catalog, recipe)
        fitted = training.of_join(request, load(old) if old and unchanged else None, unchanged)
        return [table for number, table in enumerate(request.tables) if number not in fitted.reused]

    def _recipe(self, need: NeededModel, covering: Entry | None) -> Recipe:
        """Return the settings for a needed model.

        A model that has more than is needed now keeps it.
        """
        recipe, path = self.recipe, self.catalog.search_path
        seconds = (self.deadline - time.monotonic()) * need.work / max(self._work_left, need.work)
        recipe = replace(
            recipe,
            max_seconds=max(seconds, _LEAST_SECONDS) if recipe.max_seconds else None,
            max_bytes=recipe.max_bytes
            and max(int(recipe.max_bytes * need.work / self._all_work), 1),
            is_automatic=True,
        )
        if covering:
            earlier = covering.described().recipe
            bytes_ = recipe.max_bytes or earlier.max_bytes
            return replace(
                recipe,
                columns=earlier.columns,
                joins=earlier.joins,
                strategy=earlier.strategy,
                max_bytes=bytes_,
            )
        columns = [
            f"{table.short(path)}.{name}" if need.joins else name
            for table, scan in need.scans.items()
            for name in scan.types
        ]
        return replace(
            recipe,
            columns=tuple(columns) if self.names_columns else None,
            joins=tuple(join.sql(self.catalog.written) for join in need.joins) or None,
            strategy="keys" if need.joins else None,
        )

    def _covers(self, entry: Entry, need: NeededModel) -> bool:
        tables, description = entry.source_tables, entry.described()
        if not need.scans.keys() <= set(tables) or not all(map(self.catalog.find, tables)):
            return False
        sources = dict(zip(tables, description.sources, strict=True))
        has_columns = all(
            scan.types.keys()
            <= {*sources[table].modelled}
            <= {*scan.column_names, *_computed(sources[table])}
            for table, scan in need.scans.items()
        )
        try:
            trained = JoinRequest(self.catalog, description.recipe, tables).identities()
        except CubeError:
            return False
        has_joins = {join.identity for join in need.joins} <= trained
        return has_joins and (has_columns or not _is_ours(entry))

    def _changes(self, entry: Entry) -> dict[TableName, str | None]:
        sources = entry.described().sources
        found = (source_change(self.call, self.catalog, entry, source)[1] for source in sources)
        return dict(zip(entry.source_tables, found, strict=True))

    def _new_name(self, need: NeededModel) -> str:
        largest = max(need.scans, key=lambda table: need.scans[table].row_count)
        stem = largest.short(self.catalog.search_path)[:200] + ("_joins" if need.joins else "")
        taken = {fold(entry.name) for entry in self.call.session.library.entries(self.call.caller)}
        names = (f"{stem}_{number}" if number > 1 else stem for number in count(1))
        return next(name for name in names if fold(name) not in taken)

    def _entries(self) -> list[Entry]:
        entries = self.call.session.library.entries(self.call.caller)
        return [entry for entry in entries if entry.description and entry.database == self._home]


def _usage(call: Call, catalog: Catalog, queries: Any) -> Usage:
    if isinstance(queries, str):
        table = catalog.readable(queries)
        with call.caller.reader(f"FROM {table.sql}") as connection:
            [name] = resolve_columns(["query"], list(describe(connection, table.sql)), table.name)
            query = f"SELECT DISTINCT {quote(name)}::VARCHAR FROM {table.sql} ORDER BY 1"
            queries = [text for (text,) in connection.execute(query).fetchall() if text]
    usage = read_usage(call, options.names("queries", queries) or ())
    first = f" The first: {usage.unread[0]}" if usage.unread else ""
    if not usage.columns:
        raise InvalidOption(f"None of the queries reads a table.{first}")
    if usage.unread:
        warnings.warn(
            f"Skipped {len(usage.unread):,} of the queries.{first}", CubeWarning, stacklevel=4
        )
    return usage


def _computed(source: Source) -> set[str]:
    return {*source.modelled} - {*source.column_names}


def _is_too_large(entry: Entry, allowed: int | None) -> bool:
    """Tell whether a model must shrink.

    Shares of the bytes drift as tables grow, so only a much smaller one counts.
    """
    earlier = entry.described().recipe.max_bytes or math.inf
    return allowed is not None and entry.size_bytes > allowed and 2 * allowed < earlier


def _is_ours(entry: Entry) -> bool:
    return bool(entry.described().recipe.is_automatic)
