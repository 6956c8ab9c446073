"""These commands make, list and remove models."""

from __future__ import annotations

import csv
import inspect
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from cube_duck import Cube
from cube_duck.benchmark.workload_files import read_queries
from cube_duck.cli.opening import database_argument, opened
from cube_duck.cli.output import format_option, print_records
from cube_duck.cli.tables import printable, tell
from cube_duck.learning.lifecycle.analyze import AnalyzeRow
from cube_duck.learning.lifecycle.models import ModelRow
from cube_duck.learning.scanning.cluster import connect
from cube_duck.options import OPTIONS

F = TypeVar("F", bound=Callable[..., Any])

_BRIEF = (
    "name",
    "source",
    "row_count",
    "size_bytes",
    "train_seconds",
    "q_error_p50",
    "q_error_p95",
    "stale",
)


_scheduler_option = click.option(
    "--scheduler",
    "cluster",
    metavar="ADDRESS",
    callback=lambda context, _, address: (
        context.with_resource(connect(address)) if address else None
    ),
    help="Scan Parquet files on this Dask cluster.",
)


def _listed(_context: click.Context, _option: click.Parameter, text: str | None) -> Any:
    return None if text is None else next(csv.reader([text], skipinitialspace=True), [])


def _options_of(method: Callable[..., Any]) -> Callable[[F], F]:
    """Give a command a flag for each training option that a method of the handle takes."""

    def add(command: F) -> F:
        command = format_option(command)
        for name in reversed([n for n in inspect.signature(method).parameters if n in OPTIONS]):
            kind, flag = OPTIONS[name].kind, "--" + name.replace("_", "-")
            reading: dict[str, Any] = {
                "type": click.Choice(kind) if isinstance(kind, tuple) else kind
            }
            if kind is list:
                reading = {"callback": _listed, "metavar": "A,B"}
            command = click.option(flag, help=OPTIONS[name].help, **reading)(command)
        return command

    return add


@click.command()
@database_argument
@click.argument("table")
@click.option("--name", help="The model's name. By default, the table's.")
@_scheduler_option
@_options_of(Cube.train)
def train(database: str, table: str, style: str, **options: Any) -> None:
    """Learn a table, a view or a glob of files, and store the model in the database.

    \b
    Example:
      cube-duck train nyc.duckdb flights --columns dep_delay,arr_delay,distance,air_time
    """
    with opened(database, "write") as (_, cube):
        _print_models(cube, style, cube.train(table, **options))


@click.command("train-join")
@database_argument
@click.argument("name")
@click.option("--join", "joins", multiple=True, help="An equality. By default, the foreign keys.")
@_options_of(Cube.train_join)
def train_join(
    database: str, name: str, joins: tuple[str, ...], style: str, **options: Any
) -> None:
    """Learn several tables and the joins between them.

    \b
    Example:
      cube-duck train-join nyc.duckdb fleet --join 'flights.tailnum = planes.tailnum'
    """
    with opened(database, "write") as (_, cube):
        _print_models(cube, style, cube.train_join(name, joins or None, **options))


@click.command()
@database_argument
@click.argument("tables", metavar="[TABLE]...", nargs=-1)
@click.option(
    "--queries",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A SQL script, or a CSV with a column query. It says which joins and columns matter.",
)
@_options_of(Cube.analyze)
def analyze(
    database: str, tables: tuple[str, ...], queries: Path | None, style: str, **options: Any
) -> None:
    """Find the joins of a database, and train or refresh the models that are due.

    \b
    Example:
      cube-duck analyze nyc.duckdb planes airlines
    """
    with opened(database, "write") as (_, cube):
        rows = cube.analyze(
            tables or None, queries=read_queries(queries) if queries else None, **options
        )
    brief = "name", "action", "tables", "size_bytes", "seconds", "q_error_p95"
    print_records(rows, style, list(AnalyzeRow.__annotations__), brief)
    for row in rows if style == "table" else ():
        for join, evidence in zip(row["joins"], row["evidence"], strict=True):
            click.echo(printable(f"--join {shlex.quote(join)}") + f"\n    # {evidence}")
        if row["action"] in ("failed", "left alone") and row["note"]:
            tell(f"{', '.join(row['tables'])}: {row['note']}")


@click.command()
@database_argument
@format_option
def models(database: str, style: str) -> None:
    """List the stored models, and whether their tables have changed.

    \b
    Example:
      cube-duck models nyc.duckdb
    """
    with opened(database, "read") as (_, cube):
        _print_models(cube, style)


@click.command()
@database_argument
@click.argument("name")
@_scheduler_option
@_options_of(Cube.refresh)
def refresh(database: str, name: str, style: str, **options: Any) -> None:
    """Bring a model up to date with its tables.

    \b
    Example:
      cube-duck refresh nyc.duckdb flights
    """
    with opened(database, "write") as (_, cube):
        _print_models(cube, style, cube.refresh(name, **options))


@click.command()
@database_argument
@click.argument("name")
def drop(database: str, name: str) -> None:
    """Remove a model.

    \b
    Example:
      cube-duck drop nyc.duckdb fleet
    """
    with opened(database, "write") as (_, cube):
        tell(f"Dropped the model {cube.drop(name)}.")


def _print_models(cube: Cube, style: str, name: str | None = None) -> None:
    rows = cube.models(name)
    print_records(rows, style, list(ModelRow.__annotations__), _BRIEF)
    for row in rows:
        if row["stale_reason"]:
            tell(f"{row['name']}: {row['stale_reason']}")
