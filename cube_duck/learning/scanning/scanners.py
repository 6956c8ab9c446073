"""Run a pass over a source's chunks. Each gives a bounded summary, and summaries merge."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Protocol, TypeVar

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import thread_count
from cube_duck.learning.scanning.chunks import Chunk, opened
from cube_duck.support.threads import Threads

S = TypeVar("S")

MERGED_AT_ONCE = 4
_MOST_THREADS = 4  # each holds a batch of rows


class Pass(Protocol[S]):
    def tasks(
        self, connection: Connection, rows_sql: str, chunk: Chunk
    ) -> Iterator[Callable[[], S]]:
        """Read a chunk, and yield the work that is left, which needs no connection."""

    def merge(self, parts: Sequence[S]) -> S:
        """Merge summaries. How the work was divided must not change the result."""


class Scanner(Protocol):
    def scan(self, work: Pass[S], chunks: Sequence[Chunk]) -> S: ...


@dataclass(frozen=True)
class LocalScanner:
    connection: Connection
    report: Callable[[str], None] = lambda _: None  # raises if the user has interrupted

    def scan(self, work: Pass[S], chunks: Sequence[Chunk]) -> S:
        def tasks() -> Iterator[Callable[[], S]]:
            for number, chunk in enumerate(chunks, start=1):
                with opened(self.connection, chunk) as (connection, rows_sql):
                    for task in work.tasks(connection, rows_sql, chunk):
                        self.report(
                            f"reading chunk {number} of {len(chunks)}" if len(chunks) > 1 else ""
                        )
                        yield task

        waiting: list[S] = []
        for summary in _in_parallel(tasks(), min(thread_count(self.connection), _MOST_THREADS)):
            if len(waiting) > MERGED_AT_ONCE:
                waiting = [work.merge(waiting)]
            waiting.append(summary)
        return work.merge(waiting)


def _in_parallel(tasks: Iterable[Callable[[], S]], threads: int) -> Iterator[S]:
    """Yield the tasks' results in order, with no more of them begun than there are threads."""
    begun: deque[Future[S]] = deque()
    with Threads(threads, "cube-duck-scan") as pool:
        for task in tasks:
            begun.append(pool.submit(task))
            if len(begun) > threads:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
