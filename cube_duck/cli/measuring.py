"""These commands make workloads, run benchmarks, and reproduce the figures in the docs."""

from __future__ import annotations

from pathlib import Path

import click

from cube_duck.api.handle import call_of
from cube_duck.benchmark import end_to_end as timing
from cube_duck.benchmark.figures import EXPERIMENTS, run_experiments
from cube_duck.benchmark.generating import generate_workload, only_model
from cube_duck.benchmark.scoring import score_workload
from cube_duck.benchmark.workload_files import read_workload, write_workload
from cube_duck.cli.opening import database_argument, device_option, opened
from cube_duck.cli.output import format_option, print_records, print_side_by_side
from cube_duck.cli.tables import tell
from cube_duck.learning.workloads.styles import STYLES

_FILE = click.Path(dir_okay=False, path_type=Path)
_QUERIES = 1_000
_seed_option = click.option(
    "--seed", type=click.IntRange(0, 2**62), default=0, help="The same seed gives the same draw."
)


def _in_a_folder(
    _context: click.Context, _option: click.Parameter, path: Path | None
) -> Path | None:
    if path is not None and not path.parent.is_dir():
        raise click.ClickException(
            f"There is no folder {str(path.parent)!r} to write {path.name} in."
        )
    return path


@click.command()
@database_argument
@click.argument("name", metavar="TABLE")
@click.option(
    "-o",
    "--output",
    type=_FILE,
    required=True,
    callback=_in_a_folder,
    help="The CSV file to write.",
)
@click.option("-n", "--queries", type=click.IntRange(1), default=_QUERIES, show_default=True)
@click.option("--ranges-only", is_flag=True, help="No equalities on ordered columns.")
@click.option(
    "--style",
    type=click.Choice([*STYLES, "all"]),
    help="The kind of filters. By default, the paper's recipe.",
)
@_seed_option
def workload(
    database: str,
    name: str,
    output: Path,
    queries: int,
    ranges_only: bool,
    style: str | None,
    seed: int,
) -> None:
    """Generate queries with exact counts, for a table or a join model.

    \b
    Example:
      cube-duck workload nyc.duckdb flights -o queries.csv -n 200 --style all
    """
    if ranges_only and style:
        raise click.UsageError("--ranges-only is for the paper's recipe. Leave out it or --style.")
    with opened(database, "read") as (_, cube):
        generated = generate_workload(call_of(cube), name, queries, ranges_only, seed, style)
    write_workload(output, generated)
    tell(f"Wrote {queries:,} queries to {output}.")


@click.command()
@database_argument
@click.argument("file", metavar="[FILE.csv]", type=_FILE, required=False)
@click.option("--html", type=_FILE, callback=_in_a_folder, help="Also write a report with plots.")
@click.option(
    "--model",
    "models",
    multiple=True,
    help="A model to score. By default, the best for each query.",
)
@click.option("--postgres", "dsn", metavar="DSN", help="Also score this PostgreSQL's planner.")
@click.option("--end-to-end", is_flag=True, help="Time the queries under each join order instead.")
@click.option("--repeats", type=click.IntRange(1), default=3, help="Timed runs, for --end-to-end.")
@_seed_option
@format_option
def bench(
    database: str,
    file: Path | None,
    html: Path | None,
    models: tuple[str, ...],
    dsn: str | None,
    end_to_end: bool,
    repeats: int,
    seed: int,
    style: str,
) -> None:
    """Score CUBE and other estimators on a workload; without a file, on generated queries.

    \b
    Example:
      cube-duck bench nyc.duckdb queries.csv --html report.html
    """
    if end_to_end and (html or dsn is not None or (file and models)):
        raise click.UsageError("--end-to-end goes with none of --html, --postgres and --model.")
    with opened(database, "read") as (_, cube):
        if file is None:
            models = models or (only_model(call_of(cube)),)
            # The next seed's, since the model has been scored on those of its own.
            queries = generate_workload(call_of(cube), models[0], _QUERIES, False, seed + 1, "all")
        else:
            queries = read_workload(file)
        if end_to_end:
            print_records(
                timing.summarise(timing.time_queries(call_of(cube), queries.queries, repeats)),
                style,
            )
            return
        results = score_workload(call_of(cube), queries, models, dsn, seed)
    print_side_by_side(results.summary(), results.by_style(), style)
    if html:
        from cube_duck.benchmark.report import html_report  # matplotlib is slow to import

        html.write_text(
            html_report(file.name if file else ", ".join(models), results), encoding="utf-8"
        )
        tell(f"Wrote {html}.")


@click.command()
@click.argument(
    "folder", type=click.Path(exists=True, file_okay=False, path_type=Path), required=False
)
@click.option(
    "--only",
    type=click.Choice(list(EXPERIMENTS)),
    multiple=True,
    help="By default, all that can run.",
)
@_seed_option
@device_option
@format_option
def figures(
    folder: Path | None, only: tuple[str, ...], seed: int, device: str | None, style: str
) -> None:
    """Reproduce the tables of docs/benchmarks.md; without a folder of data, those that need none.

    \b
    Example:
      cube-duck figures data --only refresh
    """
    for name, rows in run_experiments(only, folder, seed, device):
        tell("")
        tell(name)
        print_records(rows, style)
