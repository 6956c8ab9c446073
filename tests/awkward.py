"""Check the raw bounds on awkward values, types, collations and settings, against count(*).

The tests run a few rounds. For more: python tests/awkward.py CASES [FIRST_SEED]
"""

import random
import sys
import warnings
from collections import Counter
from unittest.mock import patch

import duckdb
from tables import raw_bounds

import cube_duck
from cube_duck.learning.scanning import marginals

# A count is disputed if DuckDB gives another without its optimizer.
OUTCOMES = {"exact", "held", "skipped", "disputed"}
LAST = "chr(1114111)"
REALS = [
    "0",
    "-0.0",
    "0.1",
    "1e-1",
    "0.5",
    "1",
    "-1",
    "2.5",
    "16777216",
    "16777217",
    "1e38",
    "1e-45",
    "nan",
    "-nan",
    "inf",
    "-inf",
    "0.3",
    "100",
]
WHOLE = [
    "0",
    "1",
    "-1",
    "2",
    "3",
    "10",
    "15",
    "100",
    "127",
    "16777216",
    "16777217",
    "16777218",
    "16777219",
]
HUGE = [str(2**53 + step) for step in range(-1, 3)] + [str(2**63 - 1), str(-(2**63))]
DAYS = ["2020-01-01", "2020-02-29", "1970-01-01", "1969-12-31", "infinity", "-infinity"]
INSTANTS = [*DAYS, "2020-01-01 23:30:00", "2020-01-01 00:00:00.5", "2020-03-29 01:30:00.000001"]
TEXTS = ["''", "'a'", "'A'", "'á'", "'ab'", "'a '", "'B'", "'b'", "'ß'", "'ss'", "'1'", "'01'"]
TEXTS += [f"'a' || {LAST}", f"'a' || {LAST} || 'z'", "'a' || chr(0)", "'a%'", "'a_'", "'İ'"]


def quoted(texts):
    return [f"'{text}'" for text in texts]


VALUES = {
    "FLOAT": quoted(REALS),
    "DOUBLE": quoted([*REALS, *HUGE, "5e-324", "1e308"]),
    "INTEGER": quoted(WHOLE),
    "BIGINT": quoted(WHOLE + HUGE),
    "UBIGINT": quoted(["0", "1", "2", *HUGE[:5], str(2**64 - 1)]),
    "HUGEINT": quoted([*WHOLE, *HUGE, str(2**100), str(2**100 + 1)]),
    "DECIMAL(4,1)": quoted(["0", "0.1", "0.5", "1", "-1", "2.5", "1.5", "2", "100", "0.3"]),
    "DECIMAL(38,0)": quoted(["0", "1", "2", "3", "100", *HUGE]),
    "DECIMAL(30,20)": quoted(["0", "0.1", "0.10000000000000000001", "1", "2.5", "16777217"]),
    "BOOLEAN": ["true", "false"],
    "DATE": quoted(DAYS),
    **dict.fromkeys(["TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_NS", "TIMESTAMPTZ"], quoted(INSTANTS)),
    "TIME": quoted(["00:00:00", "12:00:00.5", "23:59:59.999999", "24:00:00"]),
    "INTERVAL": quoted(["1 month", "30 days", "720 hours", "0 days", "-1 day", "1 year"]),
    **dict.fromkeys(["VARCHAR", "VARCHAR COLLATE NOCASE", "VARCHAR COLLATE NOACCENT"], TEXTS),
    "ENUM('b', 'a', 'A', 'ab')": quoted(["b", "a", "A", "ab"]),
}
KINDS = list(VALUES)
NUMBERS, TIMES, WORDS = KINDS[:9], KINDS[10:15], KINDS[17:]
EXPRESSIONS = [
    (NUMBERS, ["{} / 10", "1 / {}", "{} % 2", "- {}", "round({})", "{}::FLOAT", "signbit({})"]),
    (TIMES, ["{}::DATE", "hour({})", "{}::TIMESTAMPTZ", "date_trunc('day', {})"]),
    (WORDS, ["lower({})", "{} = 'a'", "{} < 'b'", "length({})", "contains({}, 'A')", "{} || 'b'"]),
    (KINDS, ["{}::VARCHAR", "coalesce({0}, {0})"]),
]
SETTINGS = {
    "integer_division": ["false", "true"],
    "TimeZone": ["'UTC'", "'Europe/Berlin'", "'America/Los_Angeles'"],
    "default_collation": ["''", "''", "'nocase'", "'noaccent'"],
    "ieee_floating_point_ops": ["true", "false"],
    "VARIABLE n": ["5", "30"],
}


def family(kind):
    return next((kinds for kinds in (NUMBERS, TIMES, WORDS) if kind in kinds), [kind])


class Round:
    """Two random tables with their models, and random queries of them."""

    def __init__(self, seed):
        self.chance = chance = random.Random(seed)
        self.con = duckdb.connect(config={"threads": 1})
        self.cube = cube_duck.register(self.con)
        key = chance.choice(KINDS)
        self.kinds = {"k": key, "a": chance.choice(KINDS), "b": chance.choice(KINDS)}
        self.kinds |= {"j": chance.choice(family(key)), "l": chance.choice(family(key))}
        for name in SETTINGS:
            self.set(name)
        for table, names in ("t", "kab"), ("u", "jl"):
            self.fill(table, names)
        self.computed = [self.expression(name) for name in "kab"]
        self.con.execute("CREATE VIEW v AS FROM t WHERE i < getvariable('n')")
        self.attempt(
            lambda: self.con.execute(f"CREATE OR REPLACE VIEW w AS FROM t WHERE {self.test()}")
        )
        with patch.object(marginals, "MAX_KEPT_VALUES", chance.choice([4, 999, 999])):
            options = {"components": chance.choice([2, 64])}
            columns = ["k", "a", "b", *chance.sample(self.computed, 2)][chance.choice([0, 0, 2]) :]
            for table, listed in ("t", columns), ("v", ["a"]), ("w", ["a"]):
                self.attempt(self.cube.train, table, columns=listed, **options)
            self.attempt(self.cube.train_join, "j", ["t.k = u.j", "t.k = u.l"], **options)

    def attempt(self, action, *arguments, **options):
        try:
            return action(*arguments, **options)
        except (cube_duck.CubeError, duckdb.Error):
            return None

    def set(self, name):
        self.con.execute(f"SET {name} = {self.chance.choice(SETTINGS[name])}")

    def fill(self, table, names):
        declared = ", ".join(f"{name} {self.kinds[name]}" for name in names)
        self.con.execute(f"CREATE TABLE {table} (i INTEGER, {declared})")
        pools = [[*VALUES[self.kinds[name]], "NULL"] for name in names]
        pools = [self.chance.choices(pool, k=12) for pool in pools]
        rows = (f"({n}, {', '.join(map(self.chance.choice, pools))})" for n in range(40))
        self.con.execute(f"INSERT INTO {table} VALUES {', '.join(rows)}")

    def expression(self, name):
        forms = [
            form for kinds, forms in EXPRESSIONS if self.kinds[name] in kinds for form in forms
        ]
        return self.chance.choice(forms).format(name)

    def constant(self, kind):
        written_as = self.chance.choice([kind, self.chance.choice(family(kind))])
        value = self.chance.choice(VALUES[written_as])
        plain, _, collation = written_as.partition(" COLLATE ")
        forms = [f"({value})", value, f"{value}::{plain}", f"CAST({value} AS {plain})"]
        forms += [f"({value}) COLLATE {collation}"] if collation else []
        forms += [value.strip("'")] * 3 if kind in NUMBERS else []
        return self.chance.choice(forms)

    def test(self, names="kab"):
        chance, name = self.chance, self.chance.choice(names)
        kind, subject = self.kinds[name], name
        if chance.random() < 0.35:
            subject = chance.choice([e for e in self.computed if name in "kab"] or [name])
            subject = chance.choice([subject, self.expression(name)])
            typed = self.attempt(lambda: str(self.con.sql(f"SELECT {subject} FROM t, u").types[0]))
            kind = typed if typed in KINDS else "TIMESTAMPTZ" if "ZONE" in str(typed) else "INTEGER"
            subject = f"({subject})"
        one, two = self.constant(kind), self.constant(kind)
        forms = [
            f"{subject} {operator} {one}" for operator in ("=", "=", "<>", "<", "<=", ">", ">=")
        ]
        forms += [f"{subject} BETWEEN {one} AND {two}", f"{subject} IN ({one}, {two})"]
        forms += [f"{subject} IS DISTINCT FROM {one}", f"{subject} NOT IN ({one}, {two})"]
        if kind in WORDS:
            forms += [
                f"{subject} {test} '{p}'" for test in ("LIKE", "NOT LIKE") for p in ("a%", "%")
            ]
        return chance.choice(forms)

    def query(self):
        chance = self.chance
        if chance.random() < 0.05:
            self.set(chance.choice(list(SETTINGS)))
        where = chance.choice([" AND ", " OR "]).join(
            self.test() for _ in range(chance.choice([1, 1, 2]))
        )
        listed = ", ".join(
            f"({self.constant(self.kinds['a'])})" for _ in range(chance.choice([2, 40]))
        )
        sources = [f"t WHERE {where}"] * 12 + [
            f"v WHERE {self.test('a')}",
            "w",
            f"t JOIN (VALUES {listed}) x(x) ON a = x",
            f"t WHERE a IN (VALUES {listed})",
            f"t JOIN u ON k = j WHERE {self.test('kjla')}",
            "t JOIN u ON k = l",
            "u x JOIN u y ON x.j = y.l",
            "t x JOIN t y USING (k)",
        ]
        return f"FROM {chance.choice(sources)}"

    def check(self):
        """Return one of the outcomes, or else a description of the miss."""
        query = self.query()
        counted = self.attempt(lambda: self.con.execute(f"SELECT count(*) {query}").fetchall())
        try:
            found = counted and raw_bounds(self.cube, query)
        except cube_duck.CubeError:
            found = None
        if not found:
            return "skipped"
        if not found.low <= counted[0][0] <= found.high:
            self.con.execute("PRAGMA disable_optimizer")
            plainly = self.attempt(lambda: self.con.execute(f"SELECT count(*) {query}").fetchall())
            self.con.execute("PRAGMA enable_optimizer")
            if plainly != counted:
                return "disputed"
            return f"{query} has {counted[0][0]} rows, not {tuple(found)}; {self.kinds}"
        return "exact" if found.low == found.high else "held"


def run(seed, cases=250):
    with warnings.catch_warnings(action="ignore", category=cube_duck.CubeWarning):
        found = Round(seed)
        with found.con:
            return Counter(found.check() for _ in range(cases))


if __name__ == "__main__":
    total, seed = Counter(), int(sys.argv[2]) if len(sys.argv) > 2 else 1_000
    while total.total() - total["skipped"] < int(sys.argv[1]):
        for outcome, times in run(seed).items():
            is_miss = outcome not in OUTCOMES
            total["missed" if is_miss else outcome] += times
            if is_miss:
                print(seed, outcome, flush=True)
        seed += 1
    print(dict(total))
    sys.exit(bool(total["missed"]))
