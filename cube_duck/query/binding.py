"""Resolving a block's names, and sorting its conditions into filters, join edges and the rest."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cube_duck.database.names import TableName, fold, quote
from cube_duck.errors import CubeError, UnknownColumn, UnsupportedSQL, excerpt, suggest
from cube_duck.query.filters import is_null, refuse_open_ends, with_names
from cube_duck.query.lexer import Script
from cube_duck.query.mentions import Mentions, mentions
from cube_duck.query.selects import Join, Query, Relation, Select
from cube_duck.query.syntax import And, Equality, Or, Predicate, Reference, Test, conjuncts


class Table(NamedTuple):
    name: TableName
    columns: Mapping[str, str]  # each column's own spelling, by its folded name
    types: Mapping[str, str]  # by that spelling
    is_readable: bool = True


class ColumnOf(NamedTuple):
    relation: int
    name: str


@dataclass(frozen=True, eq=False)
class Condition:
    """One conjunct of a WHERE or ON clause."""

    predicate: Predicate | None  # None for USING
    text: str
    mentions: Mentions
    relations: tuple[int, ...]
    columns: tuple[ColumnOf, ...]  # those of its references that are in this block's tables
    obstacle: CubeError | None = None  # why it is neither a filter nor an edge

    @property
    def start(self) -> int:
        return self.predicate.tokens[0].start if self.predicate else 0


@dataclass(eq=False)
class Block:
    script: Script
    select: Select
    tables: list[Table | None]  # None where the relation is not a plain table or view
    filters: list[Condition] = field(default_factory=list)  # on one relation each
    edges: list[Condition] = field(default_factory=list)  # two columns each
    others: list[Condition] = field(default_factory=list)
    obstacles: list[CubeError] = field(default_factory=list)  # of the FROM clause as a whole

    def alias(self, relation: int) -> str:
        return self.select.relations[relation].alias

    def label(self, relations: Sequence[int]) -> str:
        return " JOIN ".join(map(self.alias, relations))

    def require_no_obstacle(self) -> None:
        """Refuse a block that holds anything but plain tables, filters and inner join edges."""
        for obstacle in *self.obstacles, *(other.obstacle for other in self.others):
            if obstacle:
                raise obstacle

    def written(self, conditions: Sequence[Condition]) -> str:
        """The conjunction of the conditions, in the user's own words and order."""
        return " AND ".join(
            f"({c.text})" if len(conditions) > 1 and _needs_brackets(c.predicate) else c.text
            for c in sorted(conditions, key=lambda condition: condition.start)
        )

    def probe(self, relations: Sequence[int], conditions: Sequence[Condition]) -> str:
        """A query of nothing but these tables, filters and edges."""
        tables = [
            f"{t.name.sql} AS {quote(self.alias(r))}" for r in relations if (t := self.tables[r])
        ]
        where = " AND ".join(map(self.sql, conditions)) or "true"
        return f"SELECT 1 FROM {', '.join(tables)} WHERE {where}"

    def sql(self, condition: Condition, qualified: bool = True) -> str:
        """A filter's or edge's text, with every column written out."""
        names = [
            quote(self.alias(relation), name) if qualified else quote(name)
            for relation, name in condition.columns
        ]
        if condition.predicate is None:
            return " = ".join(names)
        tokens = condition.predicate.tokens
        text = with_names(self.script, tokens, condition.mentions.columns, names)
        return f"({text})" if _needs_brackets(condition.predicate) else text

    def connected_parts(self, relations: Sequence[int]) -> list[list[int]]:
        """The relations, grouped by the edges among them."""
        parts = {relation: [relation] for relation in relations}
        for edge in self.edges:
            first, second = (parts.get(relation) for relation in edge.relations)
            if first and second and first is not second:
                parts.update(dict.fromkeys(first + second, sorted(first + second)))
        return [part for relation, part in parts.items() if relation == part[0]]


def bind(query: Query, find_table: Callable[[Relation], Table]) -> list[Block]:
    blocks = []
    for select in query.selects:
        tables = [find_table(r) if r.kind == "table" else None for r in select.relations]
        blocks.append(Block(query.script, select, tables))
        _Binder(blocks[-1]).sort_conditions()
    return blocks


class _Binder:
    def __init__(self, block: Block) -> None:
        self._block = block
        self._padded: set[int] = set()  # relations that an outer join may fill with NULLs
        self._hidden: set[ColumnOf] = set()  # the second copies of USING columns
        self._visible = list(range(len(block.tables)))

    def sort_conditions(self) -> None:
        block, select = self._block, self._block.select
        for relation in select.relations:
            if relation.kind != "table":
                self._obstruct(f"{relation.alias!r}: it is a {relation.kind}", "its own query")
        if "sample" in select.clauses:
            self._obstruct("USING SAMPLE", "the query without it")
        gone: set[int] = set()
        for join in select.joins:
            self._visible = [r for r in (*join.left, *join.right) if r not in gone]
            self._join(join)
            if join.kind in ("semi", "anti"):
                gone.update(join.right)
        self._visible = [r for r in range(len(block.tables)) if r not in gone]
        for predicate in conjuncts(select.where) if select.where else ():
            self._file(self._condition(predicate, None))

    def _obstruct(self, what: str, instead: str) -> None:
        self._block.obstacles.append(UnsupportedSQL(f"Cannot estimate {what}. Estimate {instead}."))

    def _join(self, join: Join) -> None:
        obstacle = None
        if join.kind != "inner":
            name = f"{join.kind.upper()} JOIN"
            self._obstruct(f"a {name}", "the inner join, or each table on its own")
            obstacle = UnsupportedSQL(f"It belongs to a {name}, so it does not filter like WHERE.")
        for predicate in conjuncts(join.on) if join.on else ():
            self._file(self._condition(predicate, obstacle))
        for name in self._common_columns(join) if join.natural else join.using:
            sides = [self._candidates(side, name)[:1] for side in (join.left, join.right)]
            columns = tuple(column for side in sides for column in side)
            self._hidden.update(sides[0 if join.kind == "right" else 1])
            problem: CubeError | None = obstacle
            if len(columns) < 2:
                problem = UnknownColumn(
                    f"USING ({name}) needs that column in a table on each side."
                )
            relations = (join.left[0], join.right[0]) if problem else tuple(c[0] for c in columns)
            self._file(Condition(None, f"USING ({name})", Mentions(), relations, columns, problem))
        if any(word in join.kind for word in ("left", "full", "positional")):
            self._padded.update(join.right)
        if any(word in join.kind for word in ("right", "full", "positional")):
            self._padded.update(join.left)

    def _common_columns(self, join: Join) -> list[str]:
        tables = [table for r in join.right if (table := self._block.tables[r])]
        names = dict.fromkeys(name for table in tables for name in table.columns)
        return [name for name in names if self._candidates(join.left, name)]

    def _file(self, condition: Condition) -> None:
        if condition.obstacle:
            self._block.others.append(condition)
        else:
            is_edge = len(condition.relations) == 2
            (self._block.edges if is_edge else self._block.filters).append(condition)

    def _condition(self, predicate: Predicate, obstacle: CubeError | None) -> Condition:
        text, found = self._block.script.slice(predicate.tokens), _mentions(predicate)
        columns, relations = [], set()
        for reference in found.columns.copy():
            column, problem = self._resolve(reference, text)
            if reference.may_be_schema and not column:
                found.columns.remove(reference)
                continue
            obstacle = obstacle or problem
            if column:
                relations.add(column.relation)
                columns += [] if problem else [column]
        try:
            refuse_open_ends(found, text)
        except UnsupportedSQL as error:
            obstacle = error
        if not obstacle and len(relations) > 1 and not isinstance(predicate, Equality):
            obstacle = UnsupportedSQL(
                f"Cannot estimate {excerpt(text)}: between tables, only an equality of two "
                "columns is supported. Leave it out for an upper bound."
            )
        if not obstacle and relations & self._padded and not _rejects_nulls(predicate):
            obstacle = UnsupportedSQL("It may also match the NULLs that an outer join fills in.")
        if not relations and self._block.tables and (not obstacle or len(self._block.tables) == 1):
            # A constant condition can filter any one relation, if that is a table.
            relations = {next((r for r, table in enumerate(self._block.tables) if table), 0)}
            if not obstacle and not any(self._block.tables):
                obstacle = UnsupportedSQL("It filters no plain table.")
        return Condition(predicate, text, found, tuple(sorted(relations)), tuple(columns), obstacle)

    def _resolve(self, reference: Reference, text: str) -> tuple[ColumnOf | None, CubeError | None]:
        block = self._block
        *qualifiers, name = reference.parts
        relations = _named(block, qualifiers) if qualifiers else self._visible
        found = self._candidates(relations, name, skip_hidden=not qualifiers)
        if len(found) == 1:
            return found[0], None
        if found:
            options = " or ".join(f"{block.alias(r)}.{column}" for r, column in found)
            return None, UnknownColumn(f"Column {name!r} is ambiguous. Write {options}.")
        if (
            qualifiers
            and not relations
            and (struct := self._candidates(self._visible, qualifiers[0]))
        ):
            return struct[0], UnsupportedSQL(f"Cannot estimate {excerpt(text)}: it reads a field.")
        derived = [r for r in relations if block.tables[r] is None]
        if derived:
            kind = block.select.relations[derived[0]].kind
            error = UnsupportedSQL(
                f"Cannot estimate {excerpt(text)}: {name!r} comes from a {kind}."
            )
            return (ColumnOf(derived[0], name) if len(derived) == 1 else None), error
        if block.select.parent and not (qualifiers and relations):
            return None, UnsupportedSQL(
                f"Cannot estimate {excerpt(text)}: {name!r} is the outer query's."
            )
        tables = [table for r in relations or self._visible if (table := block.tables[r])]
        hint = suggest(name, (column for table in tables for column in table.columns.values()))
        return None, UnknownColumn(f"No table in the query has a column {str(reference)!r}.{hint}")

    def _candidates(
        self, relations: Sequence[int], name: str, skip_hidden: bool = True
    ) -> list[ColumnOf]:
        folded = fold(name)
        found = [
            ColumnOf(relation, table.columns[folded])
            for relation in relations
            if (table := self._block.tables[relation]) and folded in table.columns
        ]
        return [column for column in found if not (skip_hidden and column in self._hidden)]


def _needs_brackets(predicate: Predicate | None) -> bool:
    return isinstance(predicate, Or)


def _named(block: Block, qualifiers: Sequence[str]) -> list[int]:
    *homes, alias = map(fold, qualifiers)
    return [
        number
        for number, table in enumerate(block.tables)
        if fold(block.alias(number)) == alias
        and (not homes or (table and set(homes) <= set(table.name.folded()[:2])))
    ]


def _mentions(predicate: Predicate) -> Mentions:
    if isinstance(predicate, Equality):
        return Mentions([predicate.left, predicate.right])
    if isinstance(predicate, Test) and all(constant.literal for constant in predicate.constants):
        return Mentions([predicate.column])
    return mentions(predicate.tokens)


def _rejects_nulls(predicate: Predicate) -> bool:
    """Whether the predicate is sure not to hold where all its columns are NULL."""
    if isinstance(predicate, And | Or):
        return (any if isinstance(predicate, And) else all)(map(_rejects_nulls, predicate.terms))
    if isinstance(predicate, Test):
        return predicate.operator != "is" or (predicate.negated and is_null(predicate.constants[0]))
    return isinstance(predicate, Equality)
