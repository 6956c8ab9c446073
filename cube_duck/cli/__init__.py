"""Each `cube-duck` command opens a database, makes one call and prints the result."""

from __future__ import annotations

import io
import sys
import warnings
from importlib import import_module
from typing import Any

import click
import duckdb

from cube_duck import __version__
from cube_duck.cli.output import explanation, point_at
from cube_duck.cli.tables import tell
from cube_duck.errors import CubeError, CubeWarning

_MODULES = {
    "demo": "demo",
    **dict.fromkeys(["datasets", "load"], "data"),
    **dict.fromkeys(["analyze", "train", "train-join", "models", "refresh"], "models"),
    "estimate": "estimate",
    **dict.fromkeys(["compare", "run"], "queries"),
    "drop": "models",
    "sql": "shell",
    **dict.fromkeys(["workload", "bench", "figures"], "measuring"),
}


class _LazyCommands(dict[str, Any]):
    """This group imports a command's module only when the command is asked for."""

    def __getitem__(self, name: str) -> Any:
        return getattr(import_module(f"cube_duck.cli.{_MODULES[name]}"), name.replace("-", "_"))

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in _MODULES else default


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


@click.group(
    cls=_Commands,
    commands=_LazyCommands(_MODULES),
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="cube-duck")
def main() -> None:
    """Learned row estimates for DuckDB.

    \b
    Example:
      cube-duck demo
    """
