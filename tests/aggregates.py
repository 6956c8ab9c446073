"""Generate aggregate queries over awkward tables, and set their forced rewrites against DuckDB.

python tests/aggregates.py 20000
"""

import random
import sys
from collections import Counter

import duckdb

import cube_duck

_COLUMNS = """
    i::INT AS id, nullif(hash(i, {n}) % 6, 5)::{key} AS k, nullif(hash(i, {n}, 1) % 4, 3)::INT AS j,
    (nullif(hash(i, {n}, 2) % 9, 8)::INT - 3) AS v,
    (hash(i, {n}, 3) % 700 / 100)::DECIMAL(9, 2) AS m,
    [0.0, -0.0::DOUBLE, 1.5, NULL, 2.25, -4][(hash(i, {n}, 4) % 6)::INT + 1]::DOUBLE AS f,
    ['a', 'A', 'b', 'B', NULL, '7'][(hash(i, {n}, 5) % 6)::INT + 1] AS s,
    ['a', 'A', 'b', NULL][(hash(i, {n}, 6) % 4)::INT + 1] COLLATE NOCASE AS nc,
    nullif(hash(i, {n}, 7) % 3, 2) = 1 AS ok,
    (9223372036854775807 - hash(i, {n}, 8) % 3)::BIGINT * (1 - 2 * (i % 5 = 0)::INT) AS big,
    (170141183460469231731687303715884105727 // 40) * (1 - 2 * (i % 2)) AS huge,
    TIMESTAMP '2024-01-01' + INTERVAL (hash(i, {n}, 9) % 60) HOUR AS ts,
    [INTERVAL 1 MONTH, INTERVAL 30 DAY, NULL][(hash(i, {n}, 10) % 3)::INT + 1] AS span,
    CASE WHEN k IS NULL THEN 'oops' ELSE (i % 4)::VARCHAR END AS digits,
    ['low', 'high'][i % 2 + 1]::ENUM('low', 'high') AS level"""
_SIZES = {"t": (14, "INT"), "u": (9, "BIGINT"), "w": (6, "SMALLINT"), "nobody": (0, "INT")}
TABLES = "".join(
    f"CREATE TABLE {name} AS SELECT {_COLUMNS.format(n=n, key=key)} FROM range({rows}) r(i);"
    for n, (name, (rows, key)) in enumerate(_SIZES.items())
)
_JOINED = "SELECT x.* EXCLUDE (v, j), y.v, y.j FROM u x {} JOIN w y ON x.k = y.k"
TABLES += f"""
    CREATE VIEW joined AS {_JOINED.format("")};
    CREATE VIEW padded AS {_JOINED.format("LEFT")} WHERE x.id > 1;
    CREATE VIEW totals AS SELECT x.k, count(*) AS n, sum(y.v) AS v
        FROM t x JOIN u y USING (k) GROUP BY 1;"""
SOURCES = [
    *["t", "u", "w"] * 6,
    "nobody",
    "joined",
    "padded",
    "pairs",
    "(FROM t WHERE v > 0)",
    "(SELECT * REPLACE (coalesce(v, 9) AS v) FROM u)",
    "(SELECT * REPLACE (v + 1 AS v) FROM w)",
    "(FROM w UNION ALL FROM w)",
    "(SELECT DISTINCT * FROM w)",
]
KINDS = [*["JOIN"] * 7, *["LEFT JOIN"] * 4, "RIGHT JOIN", "FULL JOIN", "SEMI JOIN", "ANTI JOIN"]
EDGES = [
    *["{a}.k = {b}.k"] * 8,
    *["{a}.j = {b}.j", "{a}.k = {b}.j", "{a}.id = {b}.k", "{a}.k = {b}.k AND {a}.j = {b}.j"] * 2,
    "{a}.s = {b}.s",
    "{a}.nc = {b}.nc",
    "{a}.nc = {b}.s",
    "{a}.s COLLATE NOCASE = {b}.s",
    "{a}.f = {b}.f",
    "{a}.span = {b}.span",
    "{a}.k = {b}.m",
    "{a}.ts::DATE = {b}.ts::DATE",
    "{a}.k + 1 = coalesce({b}.j, 2)",
    "{a}.k IS NOT DISTINCT FROM {b}.k",
    "{a}.k = {b}.k AND {a}.v < {b}.v",
    "{a}.k = {b}.k AND {b}.v > 0",
    "{a}.k = {b}.k AND {a}.ok",
    "{a}.k = {b}.k OR {a}.j = {b}.j",
    "{a}.k = {b}.k OR {b}.k IS NULL",
    "({a}.k = {b}.k AND {a}.ok) OR {a}.id = {b}.j OR {a}.v > {b}.v + 5",
    "{a}.j IN ({b}.k, {b}.j)",
    "{a}.v BETWEEN {b}.v AND {b}.v + 1",
    "true",
]
FILTERS = [
    "{a}.v > 0",
    "{a}.k IS NULL",
    "{a}.k IS NOT NULL",
    "{a}.v > 99",
    "{a}.nc = 'A'",
    "{a}.v <> {b}.v",
    "{a}.j = {b}.j",
    "({a}.v IS NULL OR {b}.ok)",
    "({a}.id = {b}.k OR {a}.j = {b}.v)",
    "coalesce({a}.v, 1) > 0",
    "ascii({a}.nc) < ascii({b}.s)",
    "signbit({a}.f) <> signbit({b}.f)",
    "EXISTS (FROM w z WHERE z.k = {a}.k)",
    "NOT EXISTS (SELECT 1 FROM w z JOIN u q ON q.j = z.j WHERE z.k = {a}.k AND q.v > {b}.v)",
    "{a}.k IN (SELECT z.k FROM w z JOIN u q ON q.j = z.j WHERE q.v > 2)",
    "{a}.j NOT IN (SELECT j FROM w WHERE v > 1)",
    "{a}.v < (SELECT avg(z.v) FROM u z JOIN w q USING (k) WHERE z.j = {b}.j)",
    "{a}.v < (SELECT max(n) - 9 FROM totals)",
    "1 = 1",
]
KEYS = [
    *["{a}.k", "{a}.j", "{a}.ok", "{a}.s"] * 2,
    "{a}.nc",
    "{a}.f",
    "{a}.level",
    "{a}.v // 2",
    "{a}.ts::DATE",
    "coalesce({a}.j, -1)",
    "{a}.j + {b}.j",
    "ascii({a}.nc)",
    "{a}.f::VARCHAR",
    "{a}.span::VARCHAR",
    "{a}.digits::INT",
    "{a}.v IS NULL",
]
NUMBERS = [
    *["{a}.v", "{a}.m", "{a}.f"] * 3,
    "{a}.big",
    "{a}.huge",
    "{a}.f::FLOAT",
    "{a}.v * 2 + 1",
    "{a}.m * {a}.v",
    "{a}.v * {b}.m",
    "coalesce({a}.v, 7)",
    "CASE WHEN {a}.v > 0 THEN 1 ELSE 0 END",
    "{a}.digits::INT",
    "2",
]
AGGREGATES = [
    *["count(*)", "sum({x})", "avg({x})", "count({y})", "count(DISTINCT {y})"] * 3,
    *["min({y})", "max({x})"] * 2,
    "count(1)",
    "sum(DISTINCT {x})",
    "avg(DISTINCT {a}.v)",
    "median(DISTINCT {a}.v)",
    "max(DISTINCT {a}.ts)",
    "bool_and({a}.ok)",
    "bool_or({a}.v > 3)",
    "bit_or({a}.j)",
    "count_if({a}.ok)",
    "sum({a}.ok)",
    "median({a}.v)",
    "bit_xor({a}.id)",
    "round(var_pop({a}.v), 6)",
    "avg({a}.ts)",
    "max({a}.v, 2)",
]
_PAIRS = f"WITH pairs AS ({_JOINED.format('').replace('u x', 't x')})"


class Generator(random.Random):
    def query(self):
        self.aliases = []
        source, where = self.source(self.choice([2, 2, 3, 3, 4, 5])), self.some(FILTERS, 0, 0, 1, 2)
        filters = f" WHERE {' AND '.join(where)}" if where else ""
        block = f"FROM {source}{filters}"
        keys, totals = (
            self.some(KEYS, 1, 1, 2),
            [self.aggregate() for _ in range(self.randint(1, 4))],
        )
        k, a = ", ".join(keys), ", ".join(totals)
        named = ", ".join(f"{key} AS key{n}" for n, key in enumerate(keys))
        grouped, x = f"{block} GROUP BY {k}", self.fill(NUMBERS)
        forms = [
            *[f"SELECT {a} {block}", f"SELECT {k}, {a} {block} GROUP BY {k}"] * 3,
            f"SELECT {k}, {a} {block} GROUP BY ALL HAVING count(*) > 2",
            f"SELECT {named}, {a}, count(*) AS n {block} GROUP BY ALL HAVING n > 1 ORDER BY n",
            f"SELECT {a} {block} GROUP BY {k}",
            f"SELECT {k}, {a}, grouping({keys[0]}) {block} GROUP BY ROLLUP ({k})",
            f"SELECT {k}, rank() OVER (ORDER BY count(*)), sum(count(*)) OVER () {grouped}",
            f"SELECT {named}, {a}, (SELECT count(*) FROM w WHERE w.j::TEXT = key0::TEXT) {grouped}",
            f"FROM {source} SELECT {k}, 1 + count(*), {a}{filters} GROUP BY {k}",
            *[f"SELECT DISTINCT {k} {block}"] * 2,
            f"SELECT DISTINCT {k}, count(*) OVER () {block}",
            f"SELECT {k} {block}",
            f"SELECT {keys[0]}::VARCHAR {block} UNION SELECT 'x'",
            f"SELECT {keys[0]} {block} EXCEPT ALL SELECT {keys[0]} {block} LIMIT ALL",
            f"SELECT count(*), count(key0) FROM (SELECT DISTINCT {named} {block})",
            f"SELECT key0, count(*), sum(x) FROM (SELECT {named}, {x} AS x {block}) GROUP BY 1",
            f"SELECT count(*) FROM (SELECT 1 {block})",
            f"FROM (SELECT {k}, {a} {block} GROUP BY ALL)",
            f"SELECT id, (SELECT count(*) {block}) FROM w WHERE EXISTS (SELECT {k} {block})",
        ]
        query = self.choice(forms)
        return f"{_PAIRS} {query}" if "pairs" in query else query

    def source(self, tables):
        """Return a join of so many tables. `aliases` then has those whose columns can be named."""
        if tables == 1:
            self.aliases.append(alias := f"r{self.getrandbits(24)}")
            return f"{self.choice(SOURCES)} {alias}"
        start, size = len(self.aliases), 1 if self.random() < 0.8 else self.randint(1, tables - 1)
        left, middle = self.source(tables - size), len(self.aliases)
        right, kind = self.source(size), self.choice(KINDS)
        lefts, rights = self.aliases[start:middle], self.aliases[middle:]
        edges = [self.choice(EDGES) for _ in range(1 + (self.random() < 0.15))]
        on = " AND ".join(
            f"({e.format(a=self.choice(lefts), b=self.choice(rights))})" for e in edges
        )
        if kind in ("SEMI JOIN", "ANTI JOIN"):
            del self.aliases[middle:]
        ending = "USING (k)" if tables == 2 and self.random() < 0.15 else f"ON {on}"
        return f"{left} {kind} {f'({right})' if size > 1 else right} {ending}"

    def aggregate(self):
        call = self.fill(AGGREGATES, x=self.fill(NUMBERS), y=self.fill(KEYS))
        is_filtered = self.random() < 0.2 and not call.startswith("round")
        return f"{call} FILTER ({self.fill(FILTERS[:10])})" if is_filtered else call

    def some(self, forms, *counts):
        return list(dict.fromkeys(self.fill(forms) for _ in range(self.choice(counts))))

    def fill(self, forms, **more):
        a, b = self.choices(self.aliases, k=2)
        return self.choice(forms).format(a=a, b=b, **more)


def prepare(connection):
    connection.execute(TABLES)
    cube = cube_duck.register(connection)
    cube.train_join("all", ["t.k = u.k", "u.k = w.k", "t.j = u.j"], columns=["t.v", "u.v", "w.v"])
    return cube


def outcome(run, query):
    try:
        result = run(query)
        columns, rows = [column[:2] for column in result.description], result.fetchall()
    except duckdb.Error as error:
        return str(error)
    return columns, Counter(tuple(map(_comparable, row)) for row in rows)


def _comparable(value):
    """Allow for the last digits of sums, and for which of two equal values stands for a group."""
    if isinstance(value, float):
        return float(f"{value:.11g}") + 0.0
    return value.lower() if isinstance(value, str) else str(value)


def disagreements(connection, cube, seeds, tally):
    for seed in seeds:
        query = Generator(seed).query()
        expected, forced = outcome(connection.execute, query), cube.optimize(query, force=True)
        for text in forced, cube.optimize(query):
            found = outcome(connection.execute, text) if text != query else expected
            # A query that fails may do so with another message, or skip the row that it failed on.
            if found != expected and not isinstance(expected, str):
                yield f"{seed}: {query}\n  as {text}\n  {found!s:.300}\n  for {expected!s:.300}"
        tally["failing" if isinstance(expected, str) else "compared"] += 1
        tally["rewritten"] += forced != query
        tally["aggregated first"] += "_groups" in forced
        tally["split"] += "UNION ALL BY NAME" in forced
        tally["failure lost"] += isinstance(expected, str) and not isinstance(found, str)


if __name__ == "__main__":
    con, counts = duckdb.connect(), Counter()
    con.execute("SET threads = 1")
    for problem in disagreements(con, prepare(con), range(*map(int, sys.argv[1:])), counts):
        counts["wrong"] += 1
        print(problem)
    sys.exit(f"{dict(counts)}" if counts["wrong"] else print(dict(counts)))
