"""Train on several tables, for the joins between them."""

from __future__ import annotations

from dataclasses import replace

from cube_duck.database.callers import PythonCaller
from cube_duck.discovery.found import declared
from cube_duck.errors import InvalidOption
from cube_duck.lifecycle.join_plan import JoinRequest
from cube_duck.lifecycle.train import fit_and_store
from cube_duck.model.description import Recipe
from cube_duck.session import options
from cube_duck.session.state import Call


def train_join(call: Call, name: str, recipe: Recipe) -> str:
    from cube_duck.lifecycle.join_fitting import fit_join  # which is slow to import

    name = options.model_name(name)
    catalog, caller = call.catalog(), call.caller
    if recipe.joins is None:
        with (
            caller.borrowed() if isinstance(caller, PythonCaller) else caller.cursor()
        ) as connection:
            keys = [key for key in declared(connection) if key.child[:2] == catalog.search_path[:2]]
        recipe = replace(recipe, joins=tuple(key.sql(catalog.written) for key in keys))
        if not recipe.joins:
            raise InvalidOption(
                "This schema declares no foreign keys. List the joins, as in ['a.x = b.y']."
            )
    request, home = JoinRequest(catalog, recipe), catalog.search_path.database
    fit_and_store(call, home, name, recipe, lambda job: fit_join(call, job, request, home, recipe))
    return name
