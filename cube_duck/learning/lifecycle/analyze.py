"""Make a whole database ready for estimates, and keep it so."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

from cube_duck import options
from cube_duck.database.catalog import Catalog, describe
from cube_duck.database.names import TableName, quote
from cube_duck.errors import CubeError, CubeWarning, DeviceError, InvalidOption, StorageError
from cube_duck.learning.discovery.in_queries import Usage, read_usage
from cube_duck.learning.lifecycle import surveying
from cube_duck.learning.lifecycle.jobs import run_job
from cube_duck.learning.lifecycle.records import Training
from cube_duck.learning.lifecycle.refresh import successor_of
from cube_duck.learning.lifecycle.surveying import NeededModel, covers
from cube_duck.learning.lifecycle.train import fit_and_store
from cube_duck.learning.scanning.tables import resolve_columns
from cube_duck.model.description import Recipe
from cube_duck.querying.models.session import Call
from cube_duck.querying.sources.changes import changes_of, first_of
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
        joins = [join.sql(self.catalog.qualifier) for join in need.joins]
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
        any_columns = {table: set[str]() for table in tables}  # the user has chosen those
        covering = [
            entry
            for entry in entries
            if covers(
                entry, self.catalog, need.columns if _is_ours(entry) else any_columns, need.joins
            )
        ]
        if theirs := [entry for entry in covering if not _is_ours(entry)]:
            [changes] = changes_of(self.call.caller, self.catalog, theirs[:1])
            return self.row(theirs[0], "left alone", tables, note=first_of(changes).reason)
        old = next(iter(covering or [e for e in entries if self._can_grow_into(e, need)]), None)
        recipe = self._recipe(need, old if covering else None)
        if old:
            training = successor_of(self.call, self.catalog, old, recipe)
        else:
            name = need.new_name(self.catalog, self.call.session.library.entries(self.call.caller))
            training = Training(self.call, self.catalog, self._home, name, recipe)
        fitted = fit_and_store(training, old.source_tables if old and covering else tables)
        new = next(entry for entry in self._entries() if entry.name == training.name)
        self._serving[new.name] = set(new.source_tables)
        if not fitted:
            return self.row(new, "unchanged", tables)
        note = " ".join([*fitted.changes, *new.described().report.notes]) or None
        read = [new.source_tables[number] for number in fitted.fitted]
        return self.row(new, "refreshed" if old else "trained", tables, read, note)

    def _can_grow_into(self, entry: Entry, need: NeededModel) -> bool:
        """Tell whether one of our models is of the needed kind, and has only needed tables."""
        if not _is_ours(entry) or entry.name in self._serving:
            return False
        tables = {table for table in entry.source_tables if self.catalog.find(table)}
        is_alike = bool(entry.described().recipe.joins) == bool(need.joins)
        return is_alike and bool(tables) and tables <= need.scans.keys()

    def _recipe(self, need: NeededModel, covering: Entry | None) -> Recipe:
        """Return the settings for a needed model.

        A model that has more than is needed now keeps it.
        """
        recipe = self.recipe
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
            must_shrink = _is_too_large(covering, recipe.max_bytes)
            return replace(
                earlier,
                max_seconds=recipe.max_seconds,
                max_bytes=recipe.max_bytes if must_shrink else earlier.max_bytes,
                device=earlier.device if earlier.device in ("auto", "cpu") else recipe.device,
            )
        return need.recipe(recipe, self.catalog, self.names_columns)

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


def _is_too_large(entry: Entry, allowed: int | None) -> bool:
    """Tell whether a model must shrink.

    Shares of the bytes drift as tables grow, so only a much smaller one counts.
    """
    earlier = entry.described().recipe.max_bytes or math.inf
    return allowed is not None and entry.size_bytes > allowed and 2 * allowed < earlier


def _is_ours(entry: Entry) -> bool:
    return bool(entry.described().recipe.is_automatic)
