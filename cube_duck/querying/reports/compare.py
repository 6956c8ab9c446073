"""Set CUBE's estimates beside DuckDB's and the true counts, relation by relation.

DuckDB's figures come from probes that hold nothing but some relations and their conditions. In
the user's own plan, joins and LIMIT change what a scan reports, and aliases do not appear.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypedDict

from cube_duck.database.bind_only import error_in, functions_in
from cube_duck.database.optimizers import usual_planning
from cube_duck.database.plans import actual_rows, planned_rows
from cube_duck.errors import InvalidSQL, UnsupportedSQL
from cube_duck.model.interface import Bounds
from cube_duck.querying.estimating.analysis import Analysis, require_readable
from cube_duck.querying.estimating.bounds import around, block_bounds
from cube_duck.querying.estimating.rules import Rules
from cube_duck.querying.estimating.statistics import Statistics
from cube_duck.querying.filters.evaluation import explained_errors
from cube_duck.querying.plan.nodes import (
    Block,
    Condition,
    FromTree,
    Join,
    Opaque,
    Relation,
    blocks_of,
)
from cube_duck.querying.plan.writing import as_written, probe_sql
from cube_duck.querying.reports import subjects
from cube_duck.querying.sources.changes import first_of, stale_message, warn_if_stale
from cube_duck.querying.sql.expressions import FunctionCall
from cube_duck.storage.store import Entry
from cube_duck.support.graphs import equivalence_classes
from cube_duck.support.q_error import q_errors

_NEGLIGIBLE_ERROR = 1.05


class CompareRow(TypedDict):
    relation: str
    predicate: str | None  # what the figures refer to
    cube_rows: float | None
    duckdb_rows: int | None
    actual_rows: int | None
    cube_q_error: float | None
    duckdb_q_error: float | None
    unmodelled: list[str]
    model: str | None
    table_name: str | None
    scope: str
    note: str | None
    id: int
    parent: int | None  # the row that this one feeds
    low: float | None  # the true rows, of the tables as trained, lie between these two
    high: float | None


@dataclass(eq=False)
class _Subject:
    """A subject is the relation or join that one row of the report is about."""

    block: Block  # with the conditions that its figures refer to
    unmodelled: list[Condition] = field(default_factory=list)
    cube_rows: float | None = None
    bounds: Bounds | None = None
    entries: list[Entry] = field(default_factory=list)
    probes: list[str] = field(default_factory=list)  # whose rows multiply
    note: str | None = None
    parent: _Subject | None = None


def compare(analysis: Analysis) -> list[CompareRow]:
    analysis.require_known_columns()
    if not (found := _subjects(analysis)):
        raise UnsupportedSQL("The query has no FROM clause, so there is nothing to compare.")
    probes = [probe for subject in found for probe in subject.probes]
    analysis.call.caller.plans([*probes, *(f"DESCRIBE {probe}" for probe in probes)])
    entries = [entry for subject in found for entry in subject.entries]
    changes = warn_if_stale(analysis.call.caller, analysis.catalog, entries)
    stale = {name: stale_message(name, first_of(of).reason) for name, of in changes.items()}
    return [_row(analysis, subject, found, stale) for subject in found]


def as_tree(rows: Sequence[CompareRow], parent: int | None = None) -> list[tuple[int, CompareRow]]:
    """Return each row with its depth, before those that it is made of."""
    return [
        (depth + 1, below)
        for row in rows
        if row["parent"] == parent
        for depth, below in [(-1, row), *as_tree(rows, row["id"])]
    ]


def remarks(rows: Sequence[CompareRow]) -> Iterator[str]:
    for row in rows:
        if row["unmodelled"]:
            yield f"{row['relation']}: not modelled, so left out: {'; '.join(row['unmodelled'])}"
        if row["note"] and row["cube_rows"] is None:
            yield f"{row['relation']}: {row['note']}"


def worst_misestimate(rows: Sequence[CompareRow]) -> tuple[int | None, str]:
    """Return the row with the largest error of either estimator, and a sentence on it."""
    errors = [
        (error, number, who, estimated)
        for number, row in enumerate(rows)
        for who, error, estimated in (
            ("DuckDB", row["duckdb_q_error"], row["duckdb_rows"]),
            ("CUBE", row["cube_q_error"], row["cube_rows"]),
        )
        if error is not None and estimated is not None and error > _NEGLIGIBLE_ERROR
    ]
    if not errors:
        return None, ""
    error, number, who, estimated = max(errors)
    relation, actual = rows[number]["relation"], rows[number]["actual_rows"]
    return number, (
        f"Worst: {who} is off by a factor of {error:,.1f} on {relation!r}, "
        f"expecting {estimated:,.0f} rows where there are {actual:,}."
    )


def _subjects(analysis: Analysis) -> list[_Subject]:
    """Return each block's relations and then its join, each linked to the one that it feeds."""
    rules, found = Rules(Statistics(analysis)), list[_Subject]()
    tops: dict[Block, _Subject] = {}
    for block in filter(lambda block: block.source, analysis.query.blocks):
        listed = [_subject(analysis, rules, subjects.alone(block, r)) for r in block.relations]
        for relation, subject in zip(block.relations, listed, strict=True):
            _feed(map(tops.get, blocks_of(relation.node)), subject)
        if len(listed) > 1:
            listed.append(_subject(analysis, rules, block))
        *others, tops[block] = listed
        _feed([*others, *(top for inner, top in tops.items() if inner.parent is block)], listed[-1])
        found += listed
    return found


def _feed(children: Iterable[_Subject | None], parent: _Subject) -> None:
    for child in filter(None, children):
        child.parent = child.parent or parent


def _subject(analysis: Analysis, rules: Rules, block: Block) -> _Subject:
    subject = _Subject(block)
    filters = [c for c in block.conditions if not subjects.is_edge(block, c)]
    if obstacle := subjects.refusal(rules, block, None):
        subject.note = str(obstacle)
        subject.unmodelled = [c for c in filters if not _can_run(analysis, block, c)]
    else:
        subject.unmodelled = [c for c in filters if _is_refused(rules, block, c)]
    subject.block = subjects.keeping(block, set(block.conditions) - set(subject.unmodelled))
    if not obstacle:
        _estimate(subject, Rules(rules.statistics))
    if not any(isinstance(relation.node, Opaque) for relation in block.relations):
        subject.probes = list(map(probe_sql, _unconnected(subject.block)))
    return subject


def _is_refused(rules: Rules, block: Block, condition: Condition) -> bool:
    if isinstance(error := subjects.refusal(rules, block, condition), InvalidSQL):
        raise error
    return error is not None


def _estimate(subject: _Subject, rules: Rules) -> None:
    try:
        subject.cube_rows = rules.block_rows(subject.block)
        subject.entries = [candidate.entry for candidate in rules.resolver.used]
        subject.bounds = around(block_bounds(rules, subject.block), subject.cube_rows)
    except subjects.REFUSALS as error:
        subject.note = str(error)


def _can_run(analysis: Analysis, block: Block, condition: Condition) -> bool:
    """Tell whether a condition can run on its own, without the likes of nextval, which writes."""
    if condition.using or not set(condition.relations) <= set(block.relations):
        return False
    try:
        functions = {call.operator for call in condition.expression.find(FunctionCall)}
        analysis.call.evaluator.require_deterministic(functions, "")
    except UnsupportedSQL:
        return False
    return True


def _unconnected(block: Block) -> list[Block]:
    """Return the parts of a cross product, which are counted one by one."""
    is_plain = all(join.kind == "inner" and not join.is_natural for join in block.joins)
    if not is_plain or any(relation.is_lateral for relation in block.relations):
        return [block]
    links = [[r] for r in block.relations] + [condition.relations for condition in block.conditions]
    parts = equivalence_classes(links)
    return [block] if len(parts) == 1 else [_restricted_to(block, part) for part in parts]


def _restricted_to(block: Block, relations: set[Relation]) -> Block:
    source = _crossed([relation for relation in block.relations if relation in relations])
    where = [condition for condition in block.conditions if relations >= set(condition.relations)]
    return replace(block, source=source, where=where)


def _crossed(relations: Sequence[FromTree]) -> FromTree:
    *others, last = relations
    return Join("inner", _crossed(others), last) if others else last


def _is_harmless(analysis: Analysis, probe: str) -> bool:
    """Tell whether it binds, ends and writes nothing, as far as its plan shows."""
    [plan, description] = analysis.call.caller.plans([probe, f"DESCRIBE {probe}"])
    try:
        analysis.call.evaluator.require_deterministic(functions_in(plan), "")
    except UnsupportedSQL:
        return False
    return not error_in(description) and "RECURSIVE_CTE" not in plan


def _row(
    analysis: Analysis, subject: _Subject, every: list[_Subject], stale: dict[str, str]
) -> CompareRow:
    block = subject.block
    tables = [relation.table for relation in block.relations]
    for probed in filter(None, tables):
        require_readable(probed)
    duckdb_rows, true_rows = _planned_and_true_rows(analysis, subject.probes)
    models = [entry.name for entry in subject.entries]
    table = tables[0] if len(tables) == 1 else None
    return CompareRow(
        relation=_label(block.source),
        predicate=as_written(block.conditions) or None,
        cube_rows=subject.cube_rows,
        duckdb_rows=duckdb_rows,
        actual_rows=true_rows,
        cube_q_error=_q_error(subject.cube_rows, true_rows),
        duckdb_q_error=_q_error(duckdb_rows, true_rows),
        unmodelled=[c.text for c in sorted(subject.unmodelled, key=lambda c: c.start)],
        model=", ".join(models) or None,
        table_name=table.name.short(analysis.catalog.search_path) if table else None,
        scope=block.scope,
        note=" ".join(filter(None, [subject.note, *map(stale.get, models)])) or None,
        id=every.index(subject) + 1,
        parent=every.index(subject.parent) + 1 if subject.parent else None,
        low=subject.bounds.low if subject.bounds else None,
        high=subject.bounds.high if subject.bounds else None,
    )


def _planned_and_true_rows(
    analysis: Analysis, probes: Sequence[str]
) -> tuple[int | None, int | None]:
    planned, actual = [], []
    for probe in probes if all(_is_harmless(analysis, probe) for probe in probes) else ():
        with (
            analysis.call.caller.reader(probe) as connection,
            explained_errors(analysis.query.text),
        ):
            with usual_planning():
                planned.append(planned_rows(connection, probe))
            with usual_planning():
                actual.append(actual_rows(connection, probe))
    return _product(planned), _product(actual)


def _label(source: FromTree | None) -> str:
    if isinstance(source, Join):
        return f"{_label(source.left)} JOIN {_label(source.right)}"
    return source.alias if source else ""


def _product(counts: Sequence[int | None]) -> int | None:
    """Multiply counts. The result is None if one is missing, or if it overflows a BIGINT."""
    product = math.prod(count for count in counts if count is not None)
    return product if counts and None not in counts and product < 2**63 else None


def _q_error(estimate: float | None, truth: int | None) -> float | None:
    return None if estimate is None or truth is None else float(q_errors(estimate, truth))
