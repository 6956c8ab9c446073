"""Scanning pieces on the workers of a Dask cluster, which does all scheduling and retrying."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import duckdb

from cube_duck.errors import CubeError, InvalidOption, TrainingError, first_line
from cube_duck.scanning.scanners import MERGED_AT_ONCE, Pass, S
from cube_duck.sources.pieces import Piece, opened

_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class ClusterScanner:
    client: Any
    report: Callable[[str], None]  # raises if the user has interrupted

    def scan(self, task: Pass[S], pieces: Sequence[Piece]) -> S:
        from distributed import wait

        submit = self.client.submit
        shared = submit(_same, task, pure=False)  # unlike scattered data, this survives its worker
        leaves = [submit(_on_worker, shared, piece._asdict(), pure=False) for piece in pieces]
        level = leaves
        while len(level) > 1:
            starts = range(0, len(level), MERGED_AT_ONCE)
            level = [
                submit(_merged, shared, *level[n : n + MERGED_AT_ONCE], pure=False) for n in starts
            ]
        [root], count = level, len(leaves)
        del leaves, level, shared  # so that workers free each summary once it is merged
        try:
            while not root.done():
                self.report(f"scanning {count:,} pieces on the cluster")
                try:
                    wait([root], _POLL_SECONDS)
                except TimeoutError:
                    continue
            return root.result()
        except (CubeError, KeyboardInterrupt):
            raise
        except Exception as error:  # Dask passes on whatever befell a worker
            raise TrainingError(
                f"The cluster could not scan the files: {first_line(error)}"
            ) from error
        finally:
            root.cancel()  # and with it, every task that only it was waiting for


def require_client(cluster: Any) -> None:
    distributed = sys.modules.get("distributed")
    if cluster is not None and not (distributed and isinstance(cluster, distributed.Client)):
        raise InvalidOption(f"cluster must be a dask.distributed.Client, not {cluster!r:.80}.")


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise CubeError("--scheduler needs Dask: install cube-duck's dask extra.") from error
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise CubeError(f"Cannot reach the scheduler at {address}: {first_line(error)}") from error


def _same(task: Any) -> Any:
    return task


def _on_worker(work: Pass[S], fields: dict[str, Any]) -> S:
    piece = Piece(**fields)
    with (
        duckdb.connect(config={"threads": 1}) as connection,
        opened(connection, work.types, piece) as (cursor, rows_sql),
    ):
        return work.merge([task() for task in work.tasks(cursor, rows_sql, piece)])


def _merged(work: Pass[S], *summaries: S) -> S:
    return work.merge(summaries)
