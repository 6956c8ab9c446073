"""Set DuckDB's joins beside ours, say why any of them is large, and which plan `execute` takes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypedDict, cast

from cube_duck.database.bind_only import error_in
from cube_duck.database.connection import scalar
from cube_duck.errors import UnknownTable
from cube_duck.querying.filters.evaluation import explained_errors
from cube_duck.querying.models.session import Call
from cube_duck.querying.optimizer.history import find_history
from cube_duck.querying.optimizer.joins import ListedJoin, PlannedJoin, describe, joins_of
from cube_duck.querying.optimizer.planner import Choice, QueryPlanner
from cube_duck.querying.optimizer.search import Plan
from cube_duck.querying.optimizer.sizes import Key
from cube_duck.querying.plan.nodes import Ref
from cube_duck.querying.sql.expressions import Expression, Verbatim
from cube_duck.querying.sql.parameters import Parameters

_MULTIPLYING = 2  # a join with so many times the rows of its larger side gets a note


class ExplainRow(TypedDict):
    plan: str  # "duckdb" or "cube"
    join: str | None  # the right side builds
    cube_rows: float | None
    actual_rows: int | None
    chosen: bool
    reason: str | None  # why the query is left to DuckDB
    predicted_seconds: float | None  # for this join alone
    scope: str | None
    high: float | None
    note: str | None  # why it multiplies rows, and what can be done


def explain(call: Call, sql: str, parameters: Parameters, analyze: bool) -> list[ExplainRow]:
    try:
        planner = QueryPlanner(call, sql, parameters)
    except UnknownTable as error:  # it may be a frame, which only `execute` can see
        return _rows("duckdb", [], Choice(reason=str(error)))
    # A SQL function starts over after each question, so these are asked together.
    call.caller.ask([p.duckdb_plan_sql for p in planner.plans.values() if p.duckdb_plan_sql])
    history = find_history(call, sql)
    choice, _ = planner.decide(has_lost=bool(history and history.has_lost(sql)))
    ours = choice.plans or planner.usable_plans()[0]
    listed = {"duckdb": list(joins_of(planner, ()))}
    listed |= {"cube": list(joins_of(planner, ours))} if ours else {}
    call.caller.plans([_count_sql(join) for joins in listed.values() for join in joins if analyze])
    rows = [row for name, joins in listed.items() for row in _rows(name, joins, choice)]
    # Counting comes last, when nothing is left to ask.
    counted = (join for joins in listed.values() for join in joins if analyze)
    for row, join in zip((row for row in rows if row["join"]), counted, strict=False):
        row["actual_rows"] = _true_rows(call, join, sql)
    return rows


def verdict(rows: Sequence[ExplainRow]) -> list[str]:
    """Return a few sentences on the rows of `explain`."""
    theirs, ours = (
        1e3 * sum(row["predicted_seconds"] or 0 for row in rows if row["plan"] == plan)
        for plan in ("duckdb", "cube")
    )
    notes = [row["note"] for row in rows if row["plan"] == "duckdb" or row["chosen"]]
    gain = f"Predicted gain: {theirs - ours:,.1f} ms, of {theirs:,.1f} ms for DuckDB's joins."
    reason = rows[0]["reason"] and f"Left to DuckDB: {rows[0]['reason']}"
    return [
        text for text in dict.fromkeys([*notes, ours and gain, reason]) if isinstance(text, str)
    ]


def _rows(name: str, joins: Sequence[ListedJoin], choice: Choice) -> list[ExplainRow]:
    empty = cast(ExplainRow, dict.fromkeys(ExplainRow.__annotations__))
    empty |= {
        "plan": name,
        "chosen": (name == "cube") == bool(choice.plans),
        "reason": choice.reason,
    }
    return [
        empty
        | {
            "join": join.text,
            "cube_rows": join.rows,
            "predicted_seconds": join.seconds,
            "scope": join.block.scope,
            "high": max(join.high, join.rows or 0),
            "note": _note(join, choice, name == "cube") if isinstance(join, PlannedJoin) else None,
        }
        for join in joins
    ] or [empty]


def _count_sql(join: ListedJoin) -> str:
    return f"SELECT count(*) FROM ({join.probe})"


def _true_rows(call: Call, join: ListedJoin, sql: str) -> int | None:
    """Count a join, unless it cannot run without the query around it."""
    query = _count_sql(join)
    if error_in(*call.caller.plans([query])):
        return None
    with call.caller.reader(query) as connection, explained_errors(sql):
        return int(scalar(connection, query))


def _note(join: PlannedJoin, choice: Choice, is_ours: bool) -> str | None:
    probe, build = join.step.inputs
    if join.rows < _MULTIPLYING * max(probe.rows, build.rows):
        return None
    pairs = list(join.branch.search.sizes.keys_between(probe.mask, build.mask))
    if not pairs:
        cause = f"No equality joins the two sides of {join.text}, so every pair of rows is tried"
    else:
        key = " AND ".join(
            " = ".join(_plain(key.values[0], join) for key in pair) for pair in pairs
        )
        sides = (
            _rows_per_key(join, side, keys)
            for side, keys in zip((probe, build), zip(*pairs, strict=True), strict=True)
        )
        cause = f"On {key}, a key has {', and '.join(sides)}"
    sizes = f"{probe.rows:,.0f} and {build.rows:,.0f} rows become {join.rows:,.0f}"
    return f"{cause}: {sizes}. {_remedy(join, choice, is_ours)}"


def _rows_per_key(join: PlannedJoin, side: Plan, keys: Sequence[Key]) -> str:
    values = [key.values[0] for key in keys]
    mean = side.rows / join.branch.search.sizes.groups(values, side.mask, side.rows)
    most = max(keys[0].commonest_share * side.rows, mean)
    is_known = len(keys) == 1 and not side.inputs and most >= 2 * mean
    text = f"about {mean:,.{int(mean < 10)}f} rows of {describe(side, join.branch, False)}"
    return f"{text} (the commonest {most:,.0f})" if is_known else text


def _remedy(join: PlannedJoin, choice: Choice, is_ours: bool) -> str:
    plan = join.plan
    if plan in choice.plans and not is_ours:
        if any(branch.plan.groups_early for branch in plan.branches):
            return "cube.execute aggregates first, so that fewer rows are joined."
        way = "as a union of simpler joins" if plan.is_restructured else "in a cheaper order"
        return f"cube.execute runs this part {way}."
    obstacle = join.planner.uses[join.block].obstacle or plan.demand.obstacle
    cause = f"It cannot be aggregated first, since {obstacle}. " if obstacle else ""
    return f"{cause}Check that the key is whole, filter a side, or group one by the key."


def _plain(value: Expression, join: PlannedJoin) -> str:
    alias_of = join.plan.flat.written_alias
    return value.map_leaves(
        lambda leaf: (
            Verbatim(f"{alias_of(leaf.relation)}.{leaf.name}") if isinstance(leaf, Ref) else leaf
        )
    ).sql()
