"""The `cube-duck` command. Each command opens a database, makes one call and prints the result."""

from __future__ import annotations

import io
import sys
import warnings
from typing import Any

import click
import duckdb

from cube_duck import __version__
from cube_duck.cli import data, demo, measuring, models, queries, shell
from cube_duck.cli.output import explanation, point_at
from cube_duck.cli.tables import tell
from cube_duck.errors import CubeError, CubeWarning


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        for stream in sys.stdin, sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper) and stream.encoding.lower() != "utf-8":
                stream.reconfigure(encoding="utf-8", errors=stream.errors)
        with warnings.catch_warnings(action="always", category=CubeWarning):
            warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise  # click ends quietly, as `| head` expects
            except (CubeError, duckdb.Error, OSError, UnicodeError) as error:
                tell(f"Error: {explanation(error)}")
                if sys.stderr.isatty():
                    point_at(error)
                sys.exit(1)
            except RuntimeError as error:
                if "interrupted" in str(error):  # how DuckDB reports Ctrl-C
                    raise click.Abort from error
                raise


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="cube-duck")
def main() -> None:
    """Learned row estimates for DuckDB.

    \b
    Example:
      cube-duck demo
    """


for _command in [
    demo.demo,
    data.datasets,
    data.load,
    models.analyze,
    models.train,
    models.train_join,
    models.models,
    models.refresh,
    queries.estimate,
    queries.compare,
    queries.run,
    models.drop,
    shell.sql,
    measuring.workload,
    measuring.bench,
    measuring.figures,
]:
    main.add_command(_command)
