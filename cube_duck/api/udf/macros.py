"""Write the macros that users call."""

from __future__ import annotations

from collections.abc import Iterator

from cube_duck.api.udf.signatures import FILTERS, FLAGS, FUNCTIONS, Signature
from cube_duck.database.callers import Caller
from cube_duck.errors import CubeError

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
    header = ", ".join([*signature.arguments, *(f'"{o}" := NULL' for o in signature.options)])
    create = f"{_CREATE} cube_{name}({header}) AS"
    listed = _parameter_list(signature)
    values = f"json_array({listed})"
    if name in FILTERS:
        return [f"{create} {_filter_call(token, name, values)}"]
    call = _call(token, name, values)
    if signature.is_quick:
        # The quick UDF gives NULL if it would have to ask the caller a question.
        call = f"coalesce(cube_duck_quick_{name}({token}, {listed}), {call})"
    if signature.returns_rows:
        return [f"{create} TABLE {_unnested(call)}"]
    # As a subquery, a call with constant arguments runs once, not once per row around it.
    table = f"SELECT {call} AS cube_{name}"
    if signature.trains:
        table = _unnested(_call(token, "models", f"json_array({call})"))
    return [f"{create} (SELECT {call})", f"{create} TABLE {table}"]


def _parameter_list(signature: Signature) -> str:
    """List a macro's parameters. A quick UDF takes booleans, and its dialogue must get the same."""
    return ", ".join(
        f'"{name}"::BOOLEAN' if signature.is_quick and name in FLAGS else f'"{name}"'
        for name in signature.parameters
    )


def _call(token: int, name: str, values: str) -> str:
    digests = _digests(token, name, values) if FUNCTIONS[name].trains else "''"
    dialogue = f"cube_duck_start({token}, '{name}', {values}, {digests})"
    return f"cube_duck_{name}(json_serialize_plan({dialogue}::VARCHAR))"


def _filter_call(token: int, name: str, values: str) -> str:
    """Write a call without side effects, so that constant arguments are estimated only once.

    Outside a lambda, DuckDB would then evaluate the dialogue too, whether it is needed or not.
    """
    # With current_database() DuckDB plans a prepared statement anew, so that it sees a retrain.
    quick = f'cube_duck_quick_{name}({token}, "model", "predicate", current_database())'
    row = "cube_duck_row"  # a lambda cannot read the arguments themselves, if they have subqueries
    dialogue = f"cube_duck_start_filter({token}, '{name}', {row}.given, '')"
    asked = f"cube_duck_{name}(json_serialize_plan({dialogue}))"
    given = f"{{'known': {quick}, 'given': {values}}}"
    return f"list_transform([{given}], lambda {row}: coalesce({row}.known, {asked}))[1]"


def _digests(token: int, name: str, values: str) -> str:
    """Return the caller's view of the tables to train on.

    With constant values, no other is scanned.
    """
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
    """Write a call as rows. Unnesting a list calls once, and a struct once per field."""
    return f"SELECT r.* FROM (SELECT unnest({call}) AS r)"
