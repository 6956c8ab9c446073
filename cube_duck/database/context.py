"""Record what a view or an expression depends on besides the tables, and notice if that changes."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database import settings
from cube_duck.database.bind_only import error_in, evaluate_by_binding, plan_sql
from cube_duck.database.callers import VARIABLE, Caller
from cube_duck.database.connection import scratch
from cube_duck.database.names import quote_text

ROWS = ""  # in place of a column's name, for what a view's rows depend on
_COMPUTES = re.compile(
    "BOUND_(?!COLUMN_REF|REF|CONSTANT)|JOIN|DISTINCT|GROUP|ORDER|EXCEPT|INTERSECT|UNION"
)


class Context(NamedTuple):
    settings: Mapping[str, str]
    variables: Mapping[str, str]  # a hash of each, since it may be a secret
    functions: Collection[str]  # whose results can differ from one query to the next

    def change(self, caller: Caller) -> str | None:
        """Say how the caller's context differs from this one, if it may."""
        for name in self.functions:
            return f"it calls {name}, whose result can change"
        known = [name for name in self.settings if name in settings.setting_names()]
        now = caller.ask([*map(settings.setting_sql, known), *map(_hash_sql, self.variables)])
        for name, value in zip(known, now, strict=False):
            if value != self.settings[name]:
                return f"{name} was {self.settings[name]!r} in training, and is now {value!r}"
        for (name, then), value in zip(self.variables.items(), now[len(known) :], strict=True):
            if value != then:
                return f"the variable {name} has changed since training"
        return None


def context_of(
    connection: Connection, query: str, definitions: str, functions: list[str]
) -> Context:
    """Return a query's context. `definitions` has the views and macros that it reads."""
    [plan] = evaluate_by_binding(connection, [plan_sql(query)])
    names = settings.that_change_values(query + definitions, None if error_in(plan) else plan)
    has_text = error_in(plan) or ("VARCHAR" in plan and _COMPUTES.search(plan))
    if has_text and _may_follow_collation(query):
        names.append("default_collation")
    literals = VARIABLE.findall(definitions)
    if definitions.lower().count("getvariable") > len(literals):
        functions = [*functions, "getvariable with a computed name"]
    variables = sorted({literal[1:-1].replace("''", "'") for literal in literals})
    questions = [*map(settings.setting_sql, names), *map(_hash_sql, variables)]
    values = evaluate_by_binding(connection, questions) if questions else []
    return Context(
        dict(zip(names, values, strict=False)),
        dict(zip(variables, values[len(names) :], strict=True)),
        functions,
    )


def write_contexts(contexts: Mapping[str, Context]) -> str | None:
    kept = {name: context._asdict() for name, context in contexts.items() if any(context)}
    return json.dumps(kept) if kept else None


def read_contexts(text: str | None) -> dict[str, Context]:
    try:
        return {
            name: Context(dict(found["settings"]), dict(found["variables"]), [*found["functions"]])
            for name, found in json.loads(text or "{}").items()
        }
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError("its context is malformed") from error


def _hash_sql(variable: str) -> str:
    value = f"getvariable({quote_text(variable)})"
    return f"md5(concat(typeof({value}), {value}::VARCHAR))"


def _may_follow_collation(query: str) -> bool:
    """Bind a query with and without a default collation. One that reads a table cannot be."""
    with scratch() as connection, connection.cursor() as cursor:
        [plain] = evaluate_by_binding(cursor, [plan_sql(query)])
        cursor.execute("SET SESSION default_collation = 'nocase'")
        return bool(error_in(plain)) or [plain] != evaluate_by_binding(cursor, [plan_sql(query)])
