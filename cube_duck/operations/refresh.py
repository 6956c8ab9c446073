"""Bringing a model up to date with its tables, starting from what it has learned."""

from __future__ import annotations

from cube_duck.database.sources import source_table
from cube_duck.errors import TrainingError
from cube_duck.model.table import TableModel
from cube_duck.operations.background import Job
from cube_duck.operations.join_plan import JoinRequest
from cube_duck.operations.session import Call
from cube_duck.operations.train import Fitted, fit, fit_and_store
from cube_duck.operations.train_join import fit_join


def refresh(call: Call, name: str) -> str:
    """The settings stay those of the training; `columns`, if it was not given, is read anew."""
    library, catalog = call.session.library, call.catalog()
    while not (loaded := library.load(call.caller, entry := library.find(call.caller, name))):
        pass  # replaced since it was listed
    home, recipe, earlier = entry.database, loaded.description.recipe, loaded.model
    tables = [source_table(source, home) for source in loaded.description.sources]
    if not tables[0].schema:
        raise TrainingError(
            f"Model {entry.name!r} was trained on a frame or relation, which cannot be found "
            "again. Pass the new one to train."
        )
    tables = [catalog.readable(table.sql, table.short(catalog.context)) for table in tables]

    def fitting(job: Job) -> Fitted:
        if isinstance(earlier, TableModel):
            return fit(call, job, catalog, tables[0], home, recipe, earlier=earlier)
        return fit_join(call, job, JoinRequest(catalog, recipe, tables), home, recipe, earlier)

    fit_and_store(call, home, entry.name, recipe, fitting)
    return entry.name
