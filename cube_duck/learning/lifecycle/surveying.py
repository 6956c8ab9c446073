"""Work out the models that a database needs: one for each set of joined tables, or lone table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.bind_only import tables_in
from cube_duck.database.catalog import Catalog
from cube_duck.database.names import TEMPORARY, TableName, fold
from cube_duck.errors import CubeError, first_line
from cube_duck.learning.discovery.found import FoundJoin, declared
from cube_duck.learning.discovery.in_data import joins_in_data
from cube_duck.learning.discovery.in_queries import Usage
from cube_duck.learning.discovery.profiles import Profile, is_collated, profile_table
from cube_duck.learning.lifecycle.jobs import Job
from cube_duck.learning.lifecycle.join_plan import JoinRequest
from cube_duck.learning.scanning.join_keys import are_comparable
from cube_duck.learning.scanning.tables import TableScan, default_sample_rows, plan_scan
from cube_duck.model.description import Recipe
from cube_duck.querying.models.session import Call
from cube_duck.storage.store import SCHEMA, Entry
from cube_duck.support.graphs import components

_FIXED_WORK = 50_000  # what even a tiny table costs, in values


@dataclass(frozen=True)
class NeededModel:
    scans: Mapping[TableName, TableScan]
    joins: Sequence[FoundJoin]

    @property
    def work(self) -> float:
        """Return how many values there are to learn, by which time and bytes are shared."""
        scans = self.scans.values()
        return sum(default_sample_rows(scan) * len(scan.types) + _FIXED_WORK for scan in scans)

    def recipe(self, settings: Recipe, catalog: Catalog, names_columns: bool) -> Recipe:
        columns = [
            f"{table.short(catalog.search_path)}.{name}" if self.joins else name
            for table, scan in self.scans.items()
            for name in scan.types
        ]
        return replace(
            settings,
            columns=tuple(columns) if names_columns else None,
            joins=tuple(join.sql(catalog.qualifier) for join in self.joins) or None,
            strategy="keys" if self.joins else None,
            is_automatic=True,
        )

    def new_name(self, catalog: Catalog, entries: Sequence[Entry]) -> str:
        largest = max(self.scans, key=lambda table: self.scans[table].row_count)
        stem = largest.short(catalog.search_path)[:200] + ("_joins" if self.joins else "")
        taken = {fold(entry.name) for entry in entries}
        names = (f"{stem}_{number}" if number > 1 else stem for number in count(1))
        return next(name for name in names if fold(name) not in taken)

    @property
    def columns(self) -> dict[TableName, set[str]]:
        return {table: {*scan.types} for table, scan in self.scans.items()}


@dataclass
class Survey:
    needs: list[NeededModel] = field(default_factory=list)
    failures: dict[TableName, str] = field(default_factory=dict)


def covers(
    entry: Entry,
    catalog: Catalog,
    columns: Mapping[TableName, set[str]],
    joins: Iterable[FoundJoin],
) -> bool:
    """Tell whether a model has some columns and joins, and its own are all still there."""
    tables, description = entry.source_tables, entry.described()
    sources = dict(zip(tables, description.sources, strict=True))
    if not all(
        table in sources and names <= {*sources[table].modelled} for table, names in columns.items()
    ):
        return False
    try:
        trained = JoinRequest(catalog, description.recipe, tables).joins()
        is_whole = all(
            catalog.find(table)
            and {*source.modelled} & {*source.column_names} <= {*catalog.columns(table)}
            for table, source in sources.items()
            if description.recipe.is_automatic
        )
    except (CubeError, duckdb.Error):
        return False
    return is_whole and {join.identity for join in joins} <= {join.identity for join in trained}


def all_tables(call: Call, catalog: Catalog) -> list[TableName]:
    """Return the current database's tables, with the views that read files."""
    database = catalog.search_path.database
    tables = [
        t for t in catalog.tables() if t.database == database != TEMPORARY and t.schema != SCHEMA
    ]
    views = [table for table in tables if catalog.view_sql(table) is not None]
    plans = call.caller.plans([f"FROM {view.sql}" for view in views])
    derived = {view for view, plan in zip(views, plans, strict=True) if tables_in(plan)}
    return sorted(set(tables) - derived)


def survey(job: Job, tables: Sequence[TableName], usage: Usage | None) -> Survey:
    result, scans, profiles = Survey(), {}, []
    for table in tables:
        try:
            with job.reader(table) as connection:
                job.report(f"reading {table.name}")
                scans[table] = plan_scan(
                    connection,
                    table.sql,
                    table.name,
                    None,
                    among=usage.columns.get(table) if usage else None,
                )
                profiles += [] if usage else profile_table(connection, table, scans[table])
        except (CubeError, duckdb.Error) as error:
            result.failures[table] = first_line(error)
            scans.pop(table, None)
    with job.reader(*scans) as connection:
        job.report("finding joins")
        joins = _joins(connection, scans, profiles, usage)
    for members in components(scans, ((join.child, join.parent) for join in joins)):
        within = [join for join in joins if join.child in members]
        result.needs.append(NeededModel({table: scans[table] for table in sorted(members)}, within))
    result.needs.sort(key=lambda need: need.work)  # so that an interruption finds the most done
    return result


def _joins(
    connection: Connection,
    scans: Mapping[TableName, TableScan],
    profiles: Sequence[Profile],
    usage: Usage | None,
) -> list[FoundJoin]:
    """Return the declared joins and then the others, each once."""
    joins = declared(connection, scans)
    joins += usage.joins if usage else joins_in_data(connection, scans, profiles, joins)
    distinct: dict[object, FoundJoin] = {}
    for join in joins:
        distinct.setdefault(join.identity, join)
    return [join for join in distinct.values() if _can_be_trained(connection, scans, join)]


def _can_be_trained(
    connection: Connection, scans: Mapping[TableName, TableScan], join: FoundJoin
) -> bool:
    ends = [(join.child, join.columns), (join.parent, join.key)]
    if not all(table in scans and scans[table].types.keys() >= {*names} for table, names in ends):
        return False
    kinds = ([scans[table].types[name] for name in names] for table, names in ends)
    return all(map(are_comparable, zip(*kinds, strict=True))) and not any(
        is_collated(connection, scans[table], name) for table, names in ends for name in names
    )
