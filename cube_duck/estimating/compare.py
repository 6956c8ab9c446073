"""CUBE's estimates beside DuckDB's and the truth, relation by relation.

DuckDB's figures come from probes that hold nothing but some relations and their conditions. In
the user's own plan, joins and LIMIT change what a scan reports, and aliases do not appear.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypedDict

from cube_duck.database.optimizers import usual_planning
from cube_duck.database.plans import actual_rows, planned_rows
from cube_duck.errors import UnknownModel, UnsupportedSQL
from cube_duck.estimating.analysis import Analysis, require_readable
from cube_duck.estimating.estimator import estimate_part
from cube_duck.query.binding import Block, Condition
from cube_duck.query.evaluation import explained_errors
from cube_duck.query.mentions import Mentions, mentions
from cube_duck.session.staleness import warn_if_stale
from cube_duck.storage.store import Entry
from cube_duck.workloads.q_error import q_errors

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


@dataclass
class _Subject:
    """What one row is about."""

    block: Block
    relations: Sequence[int]
    counted: list[Condition] = field(default_factory=list)
    unmodelled: list[Condition] = field(default_factory=list)
    cube_rows: float | None = None
    entries: list[Entry] = field(default_factory=list)
    probes: list[str] = field(default_factory=list)  # whose rows multiply
    notes: list[str] = field(default_factory=list)


def compare(analysis: Analysis) -> list[CompareRow]:
    analysis.require_known_columns()
    subjects = []
    for block in analysis.blocks:
        everything = range(len(block.tables))
        subjects += [_subject(analysis, block, [relation]) for relation in everything]
        if len(everything) > 1:
            join = _as_written if block.obstacles else _subject
            subjects.append(join(analysis, block, everything))
    if not subjects:
        raise UnsupportedSQL("The query has no FROM clause, so there is nothing to compare.")
    analysis.call.caller.plans([probe for subject in subjects for probe in subject.probes])
    entries = [entry for subject in subjects for entry in subject.entries]
    stale = warn_if_stale(analysis.call, analysis.catalog, entries)
    return [_row(analysis, subject, stale) for subject in subjects]


def worst_misestimate(rows: Sequence[CompareRow]) -> tuple[int | None, str]:
    """The row with the largest error of either estimator, and a sentence on it."""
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


def _subject(analysis: Analysis, block: Block, relations: Sequence[int]) -> _Subject:
    subject = _Subject(block, relations, cube_rows=1.0)
    everything = tuple(range(len(block.tables)))
    subject.unmodelled = [
        c for c in block.others if set(c.relations or everything) <= set(relations)
    ]
    if not all(block.tables[relation] for relation in relations):
        kind = block.select.relations[relations[0]].kind
        subject.unmodelled += [c for c in block.filters if c.relations == tuple(relations)]
        subject.cube_rows, subject.notes = None, [f"This is a {kind}, not a plain table."]
        return subject
    for part in block.connected_parts(relations):
        conditions = [c for c in (*block.edges, *block.filters) if set(c.relations) <= set(part)]
        try:
            estimator, rows = estimate_part(analysis, block, part)
        except (UnknownModel, UnsupportedSQL) as error:
            refused = [c for c in conditions if not _is_repeatable(analysis, c.mentions)]
            subject.cube_rows = None
            subject.notes.append(str(error))
        else:
            refused = [c for reading in estimator.readings.values() for c in reading.refused]
            subject.cube_rows = None if subject.cube_rows is None else subject.cube_rows * rows
            subject.entries.append(estimator.entry)
        counted = [condition for condition in conditions if condition not in refused]
        subject.counted += counted
        subject.unmodelled += refused
        subject.probes.append(block.probe(part, counted))
    return subject


def _as_written(analysis: Analysis, block: Block, relations: Sequence[int]) -> _Subject:
    """A join that CUBE cannot estimate still gets DuckDB's figures, if it can run on its own."""
    subject = _Subject(block, relations, unmodelled=list(block.others))
    subject.notes.append(str(block.obstacles[0]))
    clauses = block.select.clauses
    conditions = [*block.edges, *block.filters, *block.others]
    is_whole = (
        all(block.tables)
        and "sample" not in clauses
        and not any(len(c.columns) < len(c.mentions.columns) for c in conditions)
    )
    found = mentions(clauses["from"] + clauses.get("where", []))
    if is_whole and not found.subqueries and _is_repeatable(analysis, found):
        where = block.script.slice(clauses.get("where", [])) or "true"
        subject.probes = [f"SELECT 1 FROM {block.script.slice(clauses['from'])} WHERE {where}"]
        subject.counted, subject.unmodelled = conditions, []
    return subject


def _is_repeatable(analysis: Analysis, found: Mentions) -> bool:
    """A probe must not run the likes of nextval, which writes."""
    try:
        return analysis.call.evaluator.require_deterministic(found.functions, "")
    except UnsupportedSQL:
        return False


def _row(analysis: Analysis, subject: _Subject, stale: dict[str, str]) -> CompareRow:
    block = subject.block
    tables = [block.tables[relation] for relation in subject.relations]
    planned, actual = [], []
    for probe in subject.probes:
        for probed in filter(None, tables):
            require_readable(probed)
        with analysis.call.caller.reader(probe) as connection, explained_errors(probe):
            with usual_planning():
                planned.append(planned_rows(connection, probe))
            with usual_planning():
                actual.append(actual_rows(connection, probe))
    duckdb_rows, true_rows = _product(planned), _product(actual)
    models = list(dict.fromkeys(entry.name for entry in subject.entries))
    table = tables[0] if len(tables) == 1 else None
    return CompareRow(
        relation=block.label(subject.relations),
        predicate=block.written(subject.counted) or None,
        cube_rows=subject.cube_rows,
        duckdb_rows=duckdb_rows,
        actual_rows=true_rows,
        cube_q_error=_q_error(subject.cube_rows, true_rows),
        duckdb_q_error=_q_error(duckdb_rows, true_rows),
        unmodelled=[c.text for c in sorted(subject.unmodelled, key=lambda c: c.start)],
        model=", ".join(models) or None,
        table_name=table.name.short(analysis.catalog.search_path) if table else None,
        scope=block.select.scope,
        note=" ".join([*subject.notes, *filter(None, map(stale.get, models))]) or None,
    )


def _product(counts: Sequence[int | None]) -> int | None:
    """None if a count is missing, or if the product overflows a BIGINT."""
    product = math.prod(count for count in counts if count is not None)
    return product if counts and None not in counts and product < 2**63 else None


def _q_error(estimate: float | None, truth: int | None) -> float | None:
    return None if estimate is None or truth is None else float(q_errors(estimate, truth))
