"""Write a plan as SQL, with the counts and partial aggregates that its groups carry.

The right side of each join is its build side. A group stands for several of the query's rows, and
its *weight* says how many. So a joined row stands for the product of its groups' weights.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

from cube_duck.database.names import plain_name, quote, quote_text
from cube_duck.database.types import Family, find_type
from cube_duck.querying.optimizer.aggregates import ROWS, Partial
from cube_duck.querying.optimizer.graph import KeyClass, Mask, has_subquery, is_exact
from cube_duck.querying.optimizer.search import GROUP, SCAN, Plan, Search
from cube_duck.querying.plan.nodes import Ref, Relation, Subquery
from cube_duck.querying.sql.expressions import COMPARISONS, Expression, Verbatim

Lookup = Callable[[Ref], Expression]  # what stands for a column; itself if nothing has changed

_FAILURE = "An expression of the query fails on one of its rows. Run it as written to see why."


class Texts(Protocol):
    """A writer asks for the text that stands around the joins, and for names that are free."""

    def relation(self, relation: Relation) -> str: ...

    def subquery(self, subquery: Subquery, lookup: Lookup) -> str: ...

    def type_of(self, value: Expression) -> str: ...

    def new_alias(self, hint: str) -> str: ...

    def column_name(self, subject: Hashable, hint: str) -> str:
        """Return the name of a generated column, which is the same each time for one subject."""


class Carried(NamedTuple):
    sql: str
    weight: str  # the name of the one that it includes already


@dataclass(frozen=True)
class Rows:
    """These are a FROM and a WHERE clause, and the SQL of what their rows carry."""

    source: str
    is_join: bool = False
    filters: Sequence[str] = ()
    columns: Mapping[Expression, str] = field(default_factory=dict)
    weights: Mapping[str, str] = field(default_factory=dict)  # by name
    partials: Mapping[Partial, Carried] = field(default_factory=dict)
    failures: Sequence[str] = ()  # true where an expression has failed on a row of the group

    @property
    def where(self) -> str:
        return f" WHERE {' AND '.join(self.filters)}" if self.filters else ""

    def padded(self) -> Rows:
        """Return them as the side that an outer join pads. A padded row stands for itself."""
        return replace(self, weights={n: f"coalesce({w}, 1)" for n, w in self.weights.items()})


class JoinWriter:
    """A writer writes one branch. For a probe, it leaves out what reads other blocks."""

    def __init__(self, search: Search, texts: Texts, outer: Lookup, is_probe: bool = False) -> None:
        self._is_probe = is_probe
        self._needs, self._graph, self._sizes = search.needs, search.graph, search.sizes
        self._texts = texts
        self._outer = outer

    def rows(self, plan: Plan) -> Rows:
        if plan.kind == SCAN:
            return self._scan(plan)
        inputs = list(map(self.rows, plan.inputs))
        if plan.kind == GROUP:
            return self._subquery(inputs[0], plan.mask, is_grouped=True)
        return self._join(plan, *inputs)

    def together(self, branches: Sequence[tuple[JoinWriter, Rows]]) -> Rows:
        """Return some branches' rows as one subquery, of just what the block reads."""
        alias, selects, outputs = self._texts.new_alias("joined"), [], _Outputs()
        for writer, rows in branches:
            own = writer._outputs(rows, writer._graph.everything, is_grouped=False)
            failed = " OR ".join(rows.failures)
            items = {
                name: f"CASE WHEN {failed} THEN error({quote_text(_FAILURE)}) ELSE {sql} END"
                for name, sql in own.items.items()
            }
            selects.append(_select(items if failed else own.items, rows))
            outputs.columns |= own.columns
            outputs.partials |= own.partials
        return outputs.of_subquery(" UNION ALL BY NAME ".join(selects), alias)

    def value(self, rows: Rows, value: Expression) -> Expression:
        """Return a value of the graph's relations in terms of what some rows carry."""
        if name := rows.columns.get(value):
            return Verbatim(name)
        if isinstance(value, Ref):
            found = value if value.relation in self._graph.bits else self._outer(value)
            return Verbatim(_column_sql(found)) if isinstance(found, Ref) else found
        if isinstance(value, Subquery):
            return Verbatim(self._texts.subquery(value, self.lookup(rows)))
        return value.map(lambda operand: self.value(rows, operand))

    def lookup(self, rows: Rows) -> Lookup:
        return lambda column: self.value(rows, self._graph.flat.expand(column))

    def aggregate(self, rows: Rows, partial: Partial) -> str:
        """Write a partial aggregate over all rows."""
        is_new = partial.value and partial not in rows.partials
        value = self.value(rows, partial.value).sql() if partial.value and is_new else "*"
        if partial.is_distinct:
            return f"{partial.function}(DISTINCT {value})"
        return "{}({})".format(*_contribution(rows, partial, value))

    def _scan(self, plan: Plan) -> Rows:
        graph = self._graph
        [relation] = graph.members(plan.mask)
        keys: dict[Expression, str] = {
            equal: _column_sql(column)
            for equal in graph.classes
            for column in equal.columns
            if column.relation is relation
        }
        rows, filters = Rows(self._texts.relation(relation), columns=keys), graph.filters(relation)
        rows = replace(rows, filters=self._conditions(rows, filters))
        # As written, DuckDB tests a subquery after all the joins around it.
        is_early = any(map(has_subquery, filters)) and plan.mask != graph.everything
        if is_early and plan.rows < self._sizes.rows(graph.everything):
            return self._subquery(rows, plan.mask, is_grouped=False)
        return rows

    def _join(self, plan: Plan, probe: Rows, build: Rows) -> Rows:
        graph, kind, (first, second) = self._graph, plan.kind, (p.mask for p in plan.inputs)
        # Filters cannot wait for WHERE on a padded side, and DuckDB moves none below a RIGHT JOIN.
        if kind == "full" and probe.filters:
            probe = self._subquery(probe, first, is_grouped=False)
        if kind in ("right", "full") and build.filters:
            build = self._subquery(build, second, is_grouped=False)
        both, tests = (
            _paired(probe, build),
            [t.condition for t in graph.tests_between(first, second)],
        )
        if kind == "inner":
            shared = [each for each in graph.classes if each.mask & first and each.mask & second]
            on = [f"{probe.columns[equal]} = {build.columns[equal]}" for equal in shared]
            on += self._conditions(both, list(filter(graph.stands_alone, tests)))
            tests = [test for test in tests if not graph.stands_alone(test)]
            waiting = [*probe.filters, *build.filters]
        else:
            outer = graph.outer_join(first, second)
            assert outer
            on = self._conditions(both, [test.condition for test in outer.on])
            on += probe.filters if kind == "right" else build.filters
            waiting = [] if kind == "right" else list(probe.filters)
        joined = _paired(
            probe.padded() if kind in ("right", "full") else probe,
            {"left": build.padded(), "full": build.padded()}.get(kind, build),
        )
        right = f"({build.source})" if build.is_join else build.source
        keyword = "JOIN" if kind == "inner" else f"{kind.upper()} JOIN"
        return replace(
            probe if kind in ("semi", "anti") else joined,
            source=f"{probe.source} {keyword} {right} ON {' AND '.join(on) or 'true'}",
            is_join=True,
            filters=[*waiting, *self._conditions(both, tests)],
        )

    def _subquery(self, rows: Rows, mask: Mask, is_grouped: bool) -> Rows:
        outputs = self._outputs(rows, mask, is_grouped)
        text = _select(outputs.items, rows)
        if is_grouped:
            # Without keys, no rows would still give one.
            text += (
                f" GROUP BY {', '.join(outputs.keys)}" if outputs.keys else " HAVING count(*) > 0"
            )
        members = self._graph.members(mask)
        hint = f"{members[0].alias}_{'groups' if is_grouped else 'rows'}"
        return outputs.of_subquery(text, self._texts.new_alias(hint))

    def _outputs(self, rows: Rows, mask: Mask, is_grouped: bool) -> _Outputs:
        outputs, failures = _Outputs(), list(rows.failures)
        is_last = mask == self._graph.everything

        def computed(value: Expression) -> str:
            sql = self.value(rows, value).sql()
            if value in rows.columns or not self._needs.needs_guard(value, mask):
                return sql
            # A later join may drop the row, so its failure is an error only if it is still there.
            failures.append(f"TRY(hash({sql})) IS NULL")
            return f"TRY({sql})"

        def add(subject: Hashable, hint: str, function: str, sql: str) -> str:
            name = self._texts.column_name(subject, hint)
            outputs.items[name] = _combined(function, sql, subject, is_grouped)
            return name

        for value in self._needs.kept(mask):
            sql = computed(value)
            same = (name for name, item in outputs.items.items() if item == sql and not is_last)
            if not (name := next(same, None)):
                if isinstance(value, KeyClass):
                    subject = next(c for c in value.columns if self._graph.reads(c) & mask)
                    name = self._texts.column_name((subject, KeyClass), _hint(subject))
                outputs.items[name := name or self._texts.column_name(value, _hint(value))] = sql
                outputs.keys += [str(len(outputs.items)), *self._witness(value, sql, is_grouped)]
            outputs.columns[value] = name
        for partial in self._needs.partials(mask):
            is_new = partial.value and partial not in rows.partials
            sql = computed(partial.value) if partial.value and is_new else "*"
            hint = f"{partial.function} of {_hint(partial.value)}"
            outputs.partials[partial] = add(partial, hint, *_contribution(rows, partial, sql))
        if self._needs.demand.needs_counts and not is_last:
            outputs.weight = add(ROWS, "row count", *_contribution(rows, ROWS, "*"))
        if failures and not is_last:
            outputs.failure = add(None, "has failed", "bool_or", " OR ".join(failures))
        outputs.items = outputs.items or {"one": "1"}
        return outputs

    def _witness(self, value: Expression, sql: str, is_grouped: bool) -> list[str]:
        """Return a further key that tells apart the values that GROUP BY takes for equal."""
        if not is_grouped or isinstance(value, KeyClass):
            return []
        if is_exact(declared := self._texts.type_of(value)):
            return []
        is_float = (kind := find_type(declared)) and kind.family is Family.FLOAT
        return [f"signbit({sql})" if is_float else f"encode(CAST({sql} AS VARCHAR))"]

    def _conditions(self, rows: Rows, conditions: Sequence[Expression]) -> list[str]:
        kept = filter(self._graph.stands_alone, conditions) if self._is_probe else conditions
        values = (self.value(rows, condition) for condition in kept)
        return [v.sql() if v.operator in COMPARISONS else v.operand_sql() for v in values]


@dataclass
class _Outputs:
    """These are the items of a subquery's select list, and the names of what they stand for."""

    items: dict[str, str] = field(default_factory=dict)  # by name
    keys: list[str] = field(default_factory=list)  # of its GROUP BY
    columns: dict[Expression, str] = field(default_factory=dict)
    partials: dict[Partial, str] = field(default_factory=dict)
    weight: str | None = None
    failure: str | None = None

    def of_subquery(self, select: str, alias: str) -> Rows:
        def column(name: str) -> str:
            return f"{plain_name(alias)}.{quote(name)}"

        return Rows(
            f"({select}) AS {plain_name(alias)}",
            columns={value: column(name) for value, name in self.columns.items()},
            weights={alias: column(self.weight)} if self.weight else {},
            partials={each: Carried(column(name), alias) for each, name in self.partials.items()},
            failures=[column(self.failure)] if self.failure else [],
        )


def _contribution(rows: Rows, partial: Partial, value: str) -> tuple[str, str]:
    """Return the function that combines a partial aggregate, and what each row gives to it."""
    sql, included = rows.partials.get(partial, (value, ""))
    weights = [weight for name, weight in rows.weights.items() if name != included]
    if not partial.needs_counts:
        return partial.function, sql
    if included:
        return "sum", " * ".join([sql, *weights])
    if partial.function == "sum":
        return "sum", " * ".join(
            [f"CAST({sql} AS {partial.sum_type})", *weights]
        ) if weights else sql
    if not weights:
        return "count", sql
    weight = " * ".join(weights)
    return "sum", f"CASE WHEN ({sql}) IS NOT NULL THEN {weight} END" if partial.value else weight


def _combined(function: str, sql: str, subject: Hashable, is_grouped: bool) -> str:
    """Write an item that combines the rows' contributions or, without groups, passes each on."""
    sum_type = subject.sum_type if isinstance(subject, Partial) else ""
    is_count = isinstance(subject, Partial) and subject.function == "count"
    if is_grouped:  # a sum of counts would be a HUGEINT, which is slow to multiply
        return (
            f"CAST(sum({sql}) AS BIGINT)"
            if is_count and function == "sum"
            else f"{function}({sql})"
        )
    if function == "count":
        return "CAST(1 AS BIGINT)" if sql == "*" else f"CAST(({sql}) IS NOT NULL AS BIGINT)"
    return f"CAST({sql} AS {sum_type})" if sum_type else sql


def _paired(first: Rows, second: Rows) -> Rows:
    return Rows(
        "",
        columns={**second.columns, **first.columns},
        weights={**first.weights, **second.weights},
        partials={**first.partials, **second.partials},
        failures=[*first.failures, *second.failures],
    )


def _select(items: Mapping[str, str], rows: Rows) -> str:
    listed = ", ".join(f"{sql} AS {quote(name)}" for name, sql in items.items())
    return f"SELECT {listed} FROM {rows.source}{rows.where}"


def _column_sql(column: Ref) -> str:
    return f"{plain_name(column.relation.alias)}.{plain_name(column.name)}"


def _hint(value: Expression | None) -> str:
    return (
        f"{value.relation.alias}.{value.name}"
        if isinstance(value, Ref)
        else "a value"
        if value
        else "rows"
    )
