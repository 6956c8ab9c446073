"""Generated queries, run by DuckDB and by cube-duck. `python tests/differential.py 5000` runs more.

The tables are small enough to be learned exactly, so any estimate that is given without a warning
must be the true count.
"""

import random
import sys
import warnings
from collections import Counter

import duckdb
import pytest
from tables import take_over_always

import cube_duck

TABLES = """
CREATE TABLE c AS SELECT i::INT AS cid, nullif(i % 4, 3) AS tier,
    ['ann', 'bo', NULL, '7'][1 + i % 4] AS name
FROM range(12) r(i);
CREATE TABLE o AS SELECT i AS oid, nullif(i * 7 % 15, 4) AS cid,
    nullif(i * 13 % 40, 12) / 4::DECIMAL(4, 1) AS amount,
    DATE '2023-12-20' + (i * 3)::INT AS placed, (i % 3)::SMALLINT AS tier FROM range(30) r(i);
CREATE TABLE item AS SELECT nullif(i * 5 % 34, 10) AS oid, i % 6 AS pid, nullif(i % 5, 0) AS qty
FROM range(45) r(i);
CREATE TABLE prod AS SELECT i AS pid, 'p' || i % 3 AS name, i * 1.5 AS amount FROM range(7) r(i);
CREATE VIEW big AS FROM o WHERE amount > 2;
CREATE VIEW sold AS SELECT o.*, pid, qty FROM item JOIN o USING (oid)"""
JOINS = ["c.cid = o.cid", "o.oid = item.oid", "item.pid = prod.pid"]
NUMBERS = {
    "c": ["cid", "tier"],
    "o": ["oid", "cid", "amount", "tier"],
    "item": ["oid", "pid", "qty"],
    "prod": ["pid", "amount"],
}
KEYS = {"c": ["cid"], "o": ["cid", "oid"], "item": ["oid", "pid"], "prod": ["pid"]}
KINDS = ["JOIN"] * 6 + [
    ",",
    ",",
    ",",
    "LEFT JOIN",
    "LEFT JOIN",
    "RIGHT JOIN",
    "FULL JOIN",
    "SEMI JOIN",
    "ANTI JOIN",
]


class Generator:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick = self.random.choice
        self.aliases = 0

    def chance(self, share):
        return self.random.random() < share

    def column(self, scope):
        alias, table = self.pick(scope)
        name = self.pick(NUMBERS[table])
        return name if self.chance(0.15) else f"{alias}.{name}"

    def relation(self, table):
        self.aliases += 1
        alias = f"{table[0]}{self.aliases}"
        plain = [table] * 5 + ["big", "sold"] * (table == "o")
        column, operator = self.pick(NUMBERS[table]), self.pick(["<", ">", "<>"])
        inner = f"(FROM {table} WHERE {column} {operator} {self.random.randrange(6)})"
        others = [inner, f"(SELECT DISTINCT * FROM {table})", f"(FROM {table} UNION ALL {inner})"]
        return f"{self.pick(plain + others)} {alias}", (alias, table)

    def partner(self, scope):
        alias, table = self.pick(scope)
        key = self.pick(KEYS[table])
        text, new = self.relation(self.pick([name for name, keys in KEYS.items() if key in keys]))
        return text, new, key, f"{alias}.{key}"

    def condition(self, scope, depth=0):
        x, y, n = self.column(scope), self.column(scope), self.random.randrange(9)
        options = [f"{x} {op} {n}" for op in ("=", "<", ">=", "<>", ">", "<=")]
        options += [
            f"{x} IS NULL",
            f"{x} IS NOT NULL",
            f"{x} BETWEEN 1 AND {n}",
            f"{x} NOT IN (1, {n})",
        ]
        options += [
            f"{x} IN ({n}, NULL)",
            f"coalesce({x}, 0) < '{n}.4'",
            f"{x} % 2 = 1",
            f"{x} < {y}",
        ]
        options += [
            f"{x} IS DISTINCT FROM {n}",
            f"{x} IN (VALUES (1), ({n}))",
            f"{x}::VARCHAR LIKE '1%'",
        ]
        options += [f"year({a}.placed) = 2024" for a, table in scope if table == "o"]
        options += [f"{a}.name > 'b'" for a, table in scope if table in ("c", "prod")]
        if depth > 1 or self.chance(0.7):
            return self.pick(options)
        if self.chance(0.4):
            a, b = (self.condition(scope, depth + 1) for _ in range(2))
            return self.pick(
                [f"({a} OR {b})", f"NOT ({a} AND {b})", f"{a} OR {b}", f"({a}) IS NOT TRUE"]
            )
        text, new, key, outer = self.partner(scope)
        test, negation = self.condition([new], depth + 1), self.pick(["", "NOT "])
        return self.pick(
            [
                f"{negation}EXISTS (FROM {text} WHERE {new[0]}.{key} = {outer} AND ({test}))",
                f"{outer} {negation}IN (SELECT {key} FROM {text} WHERE {test})",
                f"{x} > (SELECT count(*) FROM {text} WHERE {new[0]}.{key} = {outer})",
            ]
        )

    def block(self):
        source, first = self.relation(self.pick(list(KEYS)))
        scope, where = [first], []
        for _ in range(self.pick([0, 1, 1, 2, 2, 3])):
            (text, new, key, outer), kind = self.partner(scope), self.pick(KINDS)
            equality = f"{outer} = {new[0]}.{key}"
            if kind == ",":
                source += f", {text}"
                where.append(equality)
            else:
                more = f" AND {self.condition([new, self.pick(scope)], 2)}" * self.chance(0.3)
                source += f" {kind} {text} " + (
                    f"USING ({key})" if self.chance(0.25) else f"ON {equality}{more}"
                )
            scope += [new] * (kind not in ("SEMI JOIN", "ANTI JOIN"))
        where += [self.condition(scope) for _ in range(self.random.randrange(3))]
        self.random.shuffle(where)
        return f"FROM {source}" + f" WHERE {' AND '.join(where)}" * bool(where), scope

    def query(self):
        """Return a query, and its FROM and WHERE if it has just one."""
        block, scope = self.block()
        x, y, shadow = (
            self.column(scope),
            self.column(scope),
            self.pick(["amount", "cid", "tier", "z"]),
        )
        if self.chance(0.15):
            other, others = self.block()
            operator = self.pick(["UNION", "UNION ALL", "EXCEPT", "INTERSECT", "EXCEPT ALL"])
            value = self.column(others) + self.pick(["", "", "::VARCHAR", "::DOUBLE"])
            return f"SELECT {x} {block} {operator} SELECT {value} {other}", None
        forms = [
            block,
            f"SELECT * {block}",
            f"SELECT count(*) {block}",
            f"SELECT {y} + 1, *, {scope[-1][0]}.* {block} ORDER BY ALL LIMIT 5",
            f"SELECT DISTINCT(*) {block}",
            f"SELECT * {block} ORDER BY *, 1 LIMIT 3",
            f"SELECT DISTINCT {x}, {y} AS {shadow} {block}",
            f"SELECT {x}, sum({y}) AS {shadow} {block} GROUP BY 1 HAVING {shadow} > 3",
            f"SELECT {x} // 2 AS {shadow}, count(*) {block} GROUP BY {shadow}",
            f"SELECT {x}, {y}, count(*) {block} GROUP BY ROLLUP (1, 2)",
            f"SELECT {x}, rank() OVER (ORDER BY {y}), sum({x}) OVER (PARTITION BY {y}) {block}",
            f"SELECT {x}, (SELECT max(qty) FROM item WHERE pid = {y}) {block}",
            f"SELECT {x}, unnest([1, 2]) {block}",
            f"SELECT median({x}) {block}",
        ]
        if self.chance(0.15):
            return f"WITH w AS (SELECT {x} AS a, {y} AS b {block}) FROM w WHERE a > 1", None
        return self.pick(forms), block


def prepare(connection):
    connection.execute(TABLES)
    cube = cube_duck.register(connection)
    cube.train_join("shop", JOINS)
    return cube


def outcome(run, query):
    try:
        result = run(query)
        columns, rows = [column[:2] for column in result.description], result.fetchall()
    except duckdb.Error as error:
        return type(error).__name__
    return columns, rows if " LIMIT " in query else Counter(map(repr, rows))


def check(connection, cube, query, block, tally):
    """Yield each way in which cube-duck disagrees with DuckDB, and tally what was compared."""
    expected = outcome(connection.execute, query)
    if outcome(cube.execute, query) != expected:
        yield "execute"
    forced = cube.optimize(query, force=True)
    tally["reordered"] += forced != query
    if outcome(connection.execute, forced) != expected:
        yield f"optimize: {forced}"
    if isinstance(expected, str):
        return
    counted = (
        outcome(connection.execute, f"SELECT count(*) FROM ({block}) LIMIT 1") if block else ""
    )
    questions = [(cube.result_rows, sum(Counter(expected[1]).values()))]
    questions += [] if isinstance(counted, str) else [(cube.estimate, counted[1][0][0])]
    for ask, truth in questions:
        with warnings.catch_warnings(record=True) as guesses:
            warnings.simplefilter("always")
            rows = ask(query, strict=False)
        tally["guessed" if guesses else "estimated"] += 1
        if not guesses and abs(rows - truth) > 1e-3 * max(truth, 1):
            yield f"{ask.__name__}: {rows} for {truth}"
    if len(questions) > 1:
        with warnings.catch_warnings(action="ignore"):
            [row] = cube.bounds(query, strict=False)
        if not row["low"] <= questions[1][1] <= row["high"]:
            yield f"bounds: {row} for {questions[1][1]}"


def disagreements(connection, cube, seeds, tally):
    for seed in seeds:
        query, block = Generator(seed).query()
        try:
            problems = list(check(connection, cube, query, block, tally))
        except Exception as error:
            problems = [repr(error)]
        yield from (f"{seed}: {query}\n    {problem}" for problem in problems)


if __name__ == "__main__":
    take_over_always(pytest.MonkeyPatch())
    con, counts = duckdb.connect(), Counter()
    for found in disagreements(con, prepare(con), range(*map(int, sys.argv[1:] or [5000])), counts):
        counts["wrong"] += 1
        print(found)
    sys.exit(f"{dict(counts)}" if counts["wrong"] else print(dict(counts)))
