"""Learn the tables, columns and edges that some queries use, where no model has them yet.

Such a model is *automatic*. It grows with what is asked, and never takes a user's model's place.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import duckdb

from cube_duck import options
from cube_duck.database.catalog import Catalog
from cube_duck.database.names import fold
from cube_duck.errors import CubeError, TrainingError
from cube_duck.learning.discovery.in_queries import Usage
from cube_duck.learning.lifecycle.jobs import run_job
from cube_duck.learning.lifecycle.join_plan import JoinRequest
from cube_duck.learning.lifecycle.records import Training
from cube_duck.learning.lifecycle.refresh import successor_of
from cube_duck.learning.lifecycle.surveying import NeededModel, covers, survey
from cube_duck.learning.lifecycle.train import fit_and_store
from cube_duck.model.description import Recipe
from cube_duck.querying.filters.evaluation import explained_errors
from cube_duck.querying.models.session import Call
from cube_duck.storage import store
from cube_duck.storage.store import Entry, Overtaken
from cube_duck.support.graphs import components

IN_MEMORY = "cube_duck_memory"  # the database for automatic models, if the current one is read-only
# About what a training takes on two cores, which decides only when background work may begin.
_SECONDS_PER_SAMPLED_VALUE = 1.5e-6


class Unreadable(TrainingError):
    """A table has nothing to learn, or cannot be read, as things are now."""


def lacking(call: Call, usage: Usage, model: str | None = None) -> list[Usage]:
    """Return the usage of each set of joined tables that no model covers, or not this `model`."""
    catalog, entries, found = call.catalog(), _entries(call, model), []
    for tables in components(usage.columns, ((join.child, join.parent) for join in usage.joins)):
        used = Usage()
        used.include(
            {t: usage.columns[t] for t in tables}, (j for j in usage.joins if j.child in tables)
        )
        if not any(covers(entry, catalog, used.columns, used.joins) for entry in entries):
            found.append(used)
    return found


def learn(
    call: Call, used: Usage, device: str, model: str | None = None, seconds: float = math.inf
) -> float:
    """Train or extend the automatic model of some tables, under the name `model` if one is given.

    Returns 0; or else what that should take, if it is more than these `seconds`.
    """
    catalog, entries = call.catalog(), _entries(call, model)
    merged, grown = _with_automatic_models(catalog, used, entries)
    tables = sorted(merged.columns)
    catalog.check([*tables, *([table.name] for table in tables)])
    with call.caller.mirror(*(f"FROM {table.sql}" for table in tables)):
        pass  # a SQL function starts over after each question, so all come before any scan
    found = run_job("Analyzing", call.caller, lambda job: survey(job, tables, merged))
    for need in found.needs:
        need = need if merged.joins else replace(need, joins=())
        if any(covers(entry, catalog, need.columns, need.joins) for entry in entries):
            continue  # what it lacked cannot be modelled
        if (predicted := _SECONDS_PER_SAMPLED_VALUE * need.work) > seconds:
            return predicted
        replaced = [entry for entry in grown if need.scans.keys() >= {*entry.source_tables}]
        replaced = [e for e in replaced if bool(e.described().recipe.joins) == bool(need.joins)]
        _train(call, catalog, need, device, model, replaced)
    for reason in found.failures.values():
        raise Unreadable(reason)
    return 0


def automatic_models(call: Call) -> list[Entry]:
    """Return the automatic models that can be written, and whose tables are all there."""
    catalog = call.catalog()
    entries = [entry for entry in _entries(call) if entry.described().recipe.is_automatic]
    with call.caller.cursor() as cursor:
        writable = [entry for entry in entries if store.is_writable(cursor, entry.database)]
    return [entry for entry in writable if all(map(catalog.find, entry.source_tables))]


def follow(call: Call, entry: Entry) -> None:
    """Refresh an automatic model, unless it is trained again or dropped meanwhile."""
    recipe = entry.described().recipe
    training = successor_of(call, call.catalog(), entry, replace(recipe, max_seconds=None))
    with suppress(Overtaken):
        fit_and_store(replace(training, may_replace=[entry.model_id]), entry.source_tables)


def _with_automatic_models(
    catalog: Catalog, used: Usage, entries: Sequence[Entry]
) -> tuple[Usage, list[Entry]]:
    """Add all that the automatic models of those tables have, and return those models too."""
    merged, grown = Usage(), []
    merged.include(used.columns, used.joins)
    for entry in entries:
        description, tables = entry.described(), entry.source_tables
        is_alike = description.recipe.is_automatic and bool(description.recipe.joins) == bool(
            used.joins
        )
        if is_alike and not used.columns.keys().isdisjoint(tables):
            grown.append(entry)
            with suppress(CubeError, duckdb.Error):  # one of its tables is gone
                joins = JoinRequest(catalog, description.recipe, tables).joins()
                pairs = zip(tables, description.sources, strict=True)
                merged.include({table: source.modelled for table, source in pairs}, joins)
    return merged, grown


def _train(
    call: Call,
    catalog: Catalog,
    need: NeededModel,
    device: str,
    name: str | None,
    replaced: Sequence[Entry],
) -> None:
    recipe, home = (
        need.recipe(Recipe(device=device), catalog, names_columns=True),
        _home(call, catalog),
    )
    replaced = sorted((e for e in replaced if e.database == home), key=lambda e: -e.size_bytes)
    if replaced:
        training = successor_of(call, catalog, replaced[0], recipe)
    else:
        name = name or need.new_name(catalog, call.session.library.entries(call.caller))
        training = Training(call, catalog, home, options.model_name(name), recipe)
    ids = [entry.model_id for entry in replaced[:1]] or [""]
    fit_and_store(replace(training, may_replace=ids), list(need.scans))
    for entry in replaced[1:]:
        with call.caller.cursor() as cursor, suppress(Overtaken):
            store.drop(cursor, entry.database, entry.name, [entry.model_id])


def _home(call: Call, catalog: Catalog) -> str:
    with call.caller.cursor() as cursor:
        if store.is_writable(cursor, catalog.search_path.database):
            return catalog.search_path.database
        with explained_errors(IN_MEMORY):
            cursor.execute(f"ATTACH IF NOT EXISTS ':memory:' AS {IN_MEMORY} (READ_ONLY false)")
    return IN_MEMORY


def _entries(call: Call, model: str | None = None) -> list[Entry]:
    entries = call.session.library.entries(call.caller)
    return [e for e in entries if e.description and (model is None or fold(e.name) == fold(model))]
