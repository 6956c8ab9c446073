"""The text of the macros that users call."""

from __future__ import annotations

from collections.abc import Iterator

from cube_duck.database.callers import Caller
from cube_duck.errors import CubeError
from cube_duck.udf.signatures import FILTERS, FUNCTIONS, Signature

_CREATE = "CREATE OR REPLACE TEMP MACRO"


def definitions(token: int) -> Iterator[str]:
    for name, signature in FUNCTIONS.items():
        yield from _definitions(token, name, signature)
    yield f"{_CREATE} cube_duck_token() AS {token}"


def installed_token(caller: Caller) -> int | None:
    try:
        return int(caller.value("cube_duck_token()", ""))
    except CubeError:
        return None


def _definitions(token: int, name: str, signature: Signature) -> list[str]:
    header = ", ".join([*signature.arguments, *(f"{o} := NULL" for o in signature.options)])
    create = f"{_CREATE} cube_{name}({header}) AS"
    names = (*signature.arguments, *signature.options)
    values = "json_array(" + ", ".join(f'"{name}"' for name in names) + ")"
    call = _call(token, name, values)
    if name in FILTERS:
        # current_database() makes DuckDB plan a prepared statement anew, so it sees a retrain.
        quick = f"cube_duck_quick_{name}({token}, current_database(), model, predicate)"
        return [f"{create} coalesce({quick}, {call})"]
    if signature.is_quick:
        call = f"coalesce(cube_duck_quick({token}, '{name}', {values}), {call})"
    if signature.returns_rows:
        return [f"{create} TABLE {_unnested(call)}"]
    # As a subquery, a call with constant arguments runs once, not once per row around it.
    table = f"SELECT {call} AS cube_{name}"
    if signature.trains:
        table = _unnested(_call(token, "models", f"json_array({call})"))
    return [f"{create} (SELECT {call})", f"{create} TABLE {table}"]


def _call(token: int, name: str, values: str) -> str:
    start = "cube_duck_start_filter" if name in FILTERS else "cube_duck_start"
    digests = _digests(token, name, values) if FUNCTIONS[name].trains else "''"
    dialogue = f"{start}({token}, '{name}', {values}, {digests})"
    return f"cube_duck_{name}(json_serialize_plan({dialogue}::VARCHAR))"


def _digests(token: int, name: str, values: str) -> str:
    """The caller's view of the tables to train on. With constant values, no other is scanned."""
    visible = (
        f"list_filter(cube_duck_tables({token}, current_database()), lambda cube_duck_table: "
        "json_serialize_plan(('DESCRIBE ' || cube_duck_table)::VARCHAR) "
        "NOT LIKE '{\"error\":true%')"
    )
    return (
        "(SELECT to_json(list(cube_duck_digest)) "
        f"FROM query(cube_duck_digests({token}, {visible})) "
        "AS cube_duck_digest(cube_duck_name, has_inserts, rowids, digest) "
        f"WHERE list_contains(cube_duck_tables_near({token}, '{name}', {values}), cube_duck_name))"
    )


def _unnested(call: str) -> str:
    """Unnesting a list calls once, and a struct once per field."""
    return f"SELECT r.* FROM (SELECT unnest({call}) AS r)"
