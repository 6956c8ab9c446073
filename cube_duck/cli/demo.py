"""The `demo` command trains on a real table, shows its estimates, and speeds up a query."""

from __future__ import annotations

import click
from duckdb import DuckDBPyConnection as Connection

from cube_duck.api.handle import Cube, call_of
from cube_duck.benchmark.end_to_end import PLANS, time_queries
from cube_duck.cli.opening import device_option, opened
from cube_duck.cli.output import format_option, print_records
from cube_duck.cli.tables import tell
from cube_duck.loading.load import load

_COLUMNS = ["dep_delay", "arr_delay", "distance", "air_time", "origin", "carrier"]
_PREDICATES = [
    "dep_delay > 300",
    "dep_delay > 60 AND arr_delay < 30",
    "distance > 2000 AND air_time < 280",
    "distance < 500 AND air_time < 90",
    "carrier = 'UA' AND origin = 'JFK' AND distance > 2000",
    "carrier IN ('HA', 'AS') OR arr_delay > 400",
    "arr_delay IS NULL AND dep_delay IS NOT NULL",
]
_SLOW_QUERY = """
    SELECT a.carrier, count(*) AS pairs, avg(b.arr_delay) AS delay
    FROM flights a JOIN flights b ON a.dest = b.dest AND a.month = b.month
    WHERE a.dep_delay > 0 AND a.carrier <> b.carrier GROUP BY ALL"""
_JOINS = ["flights.dest = flights.dest AND flights.month = flights.month"]
_JOINED = ["flights.carrier", "flights.dep_delay"]
_SHOWN = ("predicate", "actual_rows", "cube_rows", "duckdb_rows", "cube_q_error", "duckdb_q_error")


@click.command()
@click.option("--max-seconds", type=float, help="Stop fitting after about this long.")
@device_option
@format_option
def demo(max_seconds: float | None, device: str | None, style: str) -> None:
    """Train on New York's flights of 2013, estimate filters, and speed up a query. Writes no file.

    \b
    Example:
      cube-duck demo
    """
    with opened(":memory:", "create") as (connection, cube):
        load(connection, ["flights"], note=lambda _: None)
        tell(f"Learning these columns of the nycflights13 table: {', '.join(_COLUMNS)}.")
        [model] = cube.models(
            cube.train("flights", columns=_COLUMNS, max_seconds=max_seconds, device=device)
        )
        tell(
            f"Learned {model['row_count']:,} rows in {model['train_seconds']:.0f} s; the model "
            f"takes {model['size_bytes'] / 1e6:.1f} MB."
        )
        tell("A q-error is the factor by which an estimate is off.")
        rows = [cube.compare(f"FROM flights WHERE {predicate}")[0] for predicate in _PREDICATES]
        print_records(rows, style, _SHOWN)
        _slow_query(connection, cube, max_seconds, device)


def _slow_query(
    connection: Connection, cube: Cube, max_seconds: float | None, device: str | None
) -> None:
    tell("")
    tell("Now a slow query: how late are each airline's rivals, on the routes where it is late?")
    click.echo(_SLOW_QUERY, err=True)
    cube.train_join("routes", _JOINS, columns=_JOINED, max_seconds=max_seconds, device=device)
    tell("")
    tell(cube.explain(_SLOW_QUERY, analyze=False)[0]["note"] or "")
    [[theirs, ours]] = time_queries(call_of(cube), [_SLOW_QUERY], 1, PLANS[:2])
    tell(f"DuckDB takes {theirs:.2f} s, and cube.execute {ours:.2f} s with its planning.")
