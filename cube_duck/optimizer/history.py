"""Remember how the queries of each outline have gone, for as long as the models stay the same."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from cube_duck.estimating.templates import outline_of
from cube_duck.optimizer.reuse import ReusablePlan
from cube_duck.session.state import Call

_BYTES, _BYTES_PER_CHARACTER = 2_000, 10
_MOST_VERDICTS = 32


@dataclass
class History:
    """A history is of one outline. A *repeat* of a query differs from it only in its literals."""

    reusable: ReusablePlan | Literal[False] | None = None  # False if there is none
    # For the repeats of some queries, whether DuckDB has proved faster than our plan.
    verdicts: dict[tuple[str, ...], bool] = field(default_factory=dict)
    # The rest is of the last query that was planned.
    shapes: tuple[str, ...] | None = None
    plans_first: bool = False
    duckdb_seconds: float = 0.0  # if DuckDB finished it
    doubtful_seconds: float = (
        0.0  # if ours took far longer than predicted; DuckDB gets as long next
    )

    def has_lost(self, sql: str) -> bool:
        return bool(self.verdicts) and self.verdicts.get(shapes_of(sql), False)

    def is_repeat(self, sql: str) -> bool:
        return self.shapes is not None and self.shapes == shapes_of(sql)

    def judge(self, sql: str, has_lost: bool) -> None:
        kept = list(self.verdicts.items())[1 - _MOST_VERDICTS :]
        self.verdicts, self.doubtful_seconds = dict([*kept, (shapes_of(sql), has_lost)]), 0.0


def shapes_of(sql: str) -> tuple[str, ...]:
    return tuple(outline_of(sql).shapes)


def find_history(call: Call, sql: str) -> History | None:
    """Return a query's history. Most have none, which shows without the cost of an outline."""
    kept = call.session.library.model_list(call.caller).templates
    return kept.get((History, outline_of(sql).text)) if kept.get(_head_of(sql)) else None


def keep_history(call: Call, sql: str, history: History) -> None:
    kept = call.session.library.model_list(call.caller).templates
    kept.put(_head_of(sql), True, len(sql))
    kept.put((History, outline_of(sql).text), history, _BYTES + _BYTES_PER_CHARACTER * len(sql))


def _head_of(sql: str) -> str:
    """Return a start of the text that all queries of its outline share."""
    return sql.partition("WHERE")[0].partition("where")[0]
