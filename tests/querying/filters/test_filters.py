"""Filters against DuckDB's own count. The table is small enough for the model to be exact."""

import random

import duckdb
import pytest
from tables import count

import cube_duck
from cube_duck import InvalidSQL, LimitExceeded, UnknownColumn, UnsupportedSQL

pytestmark = pytest.mark.sql

WHOLE = ["0", "1", "2", "3", "10", "127"]
NUMBERS = ["2.5", "-2.5", "0.1", "1e-1", "1.005", "'2.5'", "'1.005'", "-0.0", "3000000000", "1e+16"]
NUMBERS += [
    "9007199254740993",
    "9007199254740992e0",
    "16777217",
    "2.5::int",
    "1_0",
    "(1 + 1)",
    "- 1",
]
FLOATS = ["'nan'", "'inf'", "'-inf'", "0.1", "0", "-1.5", "16777216", "2.5", "0.9522444552911937"]
TIMES = [
    "'2020-01-01'",
    "'2020-01-01 12:00:00'",
    "'2020-01-02 00:00:00.4'",
    "'1969-12-31 23:59:59'",
]
INSTANTS = ["DATE '2020-01-01'", "TIMESTAMP '2020-01-01 12:00:00'", "'2020-01-02'::timestamp"]
INSTANTS += ["CAST('2020-01-02' AS date)", "cast('2020-01-01 12:00:00' as DATE)"]
INSTANTS += ["CAST('2020-01-01 12:00:00' AS TIMESTAMP)"]
INSTANTS += ["DATE '2019-12-30' + INTERVAL 3 DAY", "'2020-01-01 12:00:00+02'", "'infinity'"]
TEXTS = ["'a'", "'B'", "'b'", "''", "'é'", "'it''s'", r"'a\'", "'10'", "'z -- y'"]
UUIDS = [f"'{digit * 8}-0000-0000-0000-000000000000'" for digit in "07f8"]
SIGNED = ["TINYINT", "SMALLINT", "INTEGER", "BIGINT", "HUGEINT"]

# For each type: the values that its column holds, and further constants to compare it with.
TYPES = {
    **{kind: ([*WHOLE, "-128"], NUMBERS) for kind in SIGNED},
    **{f"U{kind}": (WHOLE, NUMBERS) for kind in SIGNED},
    "INT8": (["9007199254740992", "9007199254740993", "-9223372036854775807"], NUMBERS),
    "INT128": (["170141183460469231731687303715884105727", "-1", "2"], WHOLE),
    "FLOAT": (FLOATS, NUMBERS),
    "DOUBLE": (FLOATS, NUMBERS),
    "DECIMAL(10,2)": (["1.00", "1.01", "2.5", "-0.05", "0.1"], NUMBERS),
    "DECIMAL(38,10)": (["1.005", "12345678901234567890.5", "-2.5"], NUMBERS),
    "BOOLEAN": (["true", "false"], ["'t'", "1"]),
    "DATE": ([*TIMES, "'infinity'", "'9999-01-01'", "'0001-01-01'"], INSTANTS),
    "TIME": (["'00:00:00'", "'12:30:00.25'", "'24:00:00'"], ["TIME '12:30:00'"]),
    "TIMESTAMP": ([*TIMES, "'-infinity'"], INSTANTS),
    **{f"TIMESTAMP{unit}": (TIMES, INSTANTS) for unit in ("_S", "_MS", "_NS", "TZ")},
    "VARCHAR": (TEXTS, ["$$a$$", r"E'it\'s'", "upper('b')", "'aa'"]),
    "VARCHAR COLLATE NOCASE": (TEXTS, ["'A'"]),
    "level": (["'low'", "'mid'", "'high'"], ["'mid'::level", "'other'"]),
    "UUID": (UUIDS, [f"UUID {UUIDS[1]}"]),
}
FORMS = ["{c} {op} {a}", "{a} {op} {c}", "{c} {no}BETWEEN {a} AND {b}", "{c} {no}IN ({a}, {b})"]
FORMS += ["{c} IS {no}NULL", "{c} IS {no}DISTINCT FROM {a}", "length({c}::VARCHAR) % 2 = 0"]


@pytest.fixture(scope="module")
def typed():
    chance = random.Random(0)
    with duckdb.connect() as con:
        con.execute(
            "SET TimeZone = 'Europe/Berlin'; CREATE TYPE level AS ENUM ('low', 'mid', 'high')"
        )
        con.execute(f"CREATE TABLE t ({', '.join(f'c{n} {kind}' for n, kind in enumerate(TYPES))})")
        for _ in range(60):
            row = [chance.choice([*values, "NULL"]) for values, _ in TYPES.values()]
            con.execute(f"INSERT INTO t VALUES ({', '.join(row)})")
        cube = cube_duck.register(con)
        cube.train("t")
        yield con, cube


def random_test(chance, number):
    values, others = list(TYPES.values())[number]
    a, b = (chance.choice([*values, *values, *others, "NULL"]) for _ in "ab")
    operator = chance.choice(["=", "<>", "<", "<=", ">", ">="])
    negation = chance.choice(["", "NOT "])
    return chance.choice(FORMS).format(c=f"c{number}", op=operator, a=a, b=b, no=negation)


def random_predicate(chance, depth):
    if not depth:
        return random_test(chance, chance.randrange(len(TYPES)))
    left, right = (random_predicate(chance, chance.randrange(depth)) for _ in "ab")
    return f"{chance.choice(['', 'NOT '])}({left} {chance.choice(['AND', 'OR'])} {right})"


def agreements(con, cube, predicates):
    """Assert that all predicates that DuckDB accepts have its count, and say how many those are."""
    checked = 0
    for predicate in predicates:
        try:
            expected = count(con, "t", predicate)
        except duckdb.Error:
            continue
        for _ in "parsed", "by its shape":
            assert cube.cardinality("t", predicate) == pytest.approx(expected), predicate
        checked += 1
    return checked


@pytest.mark.parametrize("number", range(len(TYPES)), ids=list(TYPES))
def test_every_type_compares_as_in_duckdb(typed, number):
    chance = random.Random(number)
    assert agreements(*typed, [random_test(chance, number) for _ in range(70)]) > 35


def test_and_or_not_follow_three_valued_logic(typed):
    chance = random.Random(1)
    assert agreements(*typed, [random_predicate(chance, 3) for _ in range(200)]) > 100


@pytest.mark.parametrize(
    "predicate",
    [
        "s LIKE '%e'",
        "s ILIKE 'c%' OR regexp_matches(s, '^a')",
        "lower(s) = 'cat' AND month(d) = 3",
        "coalesce(s, 'x') = 'x'",
        "CASE WHEN x > 50 THEN x % 2 = 0 ELSE false END",
        r"s='a\' and x<5 or x=7",
        "x<9 /* a /* nested */ and y>5 */ -- and y>6",
        "x>1 and(y<2)",
        "x between(1)and(5)",
        "x-5<3",
        't.x < 1.e1 AND "Y" = 0',
        "s IS NULL AND s > 'a'",
        "1 = 1",
        "x < 5 AND 1 = 0",
        "x IN (" + ", ".join(map(str, range(0, 20000, 2))) + ")",
    ],
    ids=lambda predicate: predicate[:40],
)
def test_expressions_and_lexer_traps(con, tiny, predicate):
    assert agreements(con, tiny, [predicate]) == 1


def test_bare_booleans_and_keywords_as_names(con, cube):
    con.execute(
        'CREATE TABLE t AS SELECT i AS year, i % 3 = 0 AS "PM2.5", i AS date FROM range(9) r(i)'
    )
    cube.train("t")
    assert agreements(con, cube, ['year>1 AND "PM2.5"', 'NOT "PM2.5" AND date<5']) == 2


@pytest.mark.parametrize(
    ("predicate", "error", "message"),
    [
        ("x IN (SELECT 1)", UnsupportedSQL, "subquery"),
        ("x < random()", UnsupportedSQL, "random is not deterministic"),
        ("x < ?", UnsupportedSQL, "parameter"),
        ("xx < 3", UnknownColumn, "Nearest: x"),
        ("x < 3 AND", InvalidSQL, "position 10"),
        ("x < (3", InvalidSQL, "position 5"),
        ("s = 'open", InvalidSQL, "Unclosed quote at position 5"),
        ("x < 3; DROP TABLE t", InvalidSQL, "position 6"),
        ("x < 3 y", InvalidSQL, "position"),
        ("d > 5", InvalidSQL, "DuckDB cannot evaluate"),
        ("(" * 65 + "x = 1" + ")" * 65, LimitExceeded, "nests deeper"),
        ("NOT " * 5000 + "x = 1", LimitExceeded, "nests deeper"),
        (" " * 1_000_001, LimitExceeded, "characters"),
        (" OR ".join(f"x = {n} AND y = {n}" for n in range(300)), LimitExceeded, "256 boxes"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_cannot_be_estimated_is_refused_by_name(tiny, predicate, error, message):
    with pytest.raises(error, match=message):
        tiny.selectivity("t", predicate)


def test_a_column_that_keeps_only_some_values_is_estimated_from_those(con, cube):
    con.execute("CREATE TABLE u AS SELECT i AS x, 'user' || i AS s FROM range(100000) r(i)")
    cube.train("u", components=4)
    for predicate in (
        "x BETWEEN 777 AND 5000",
        "x = 54321",
        "x % 2 = 0",
        "s LIKE 'user1%'",
        "s < 'user55'",
    ):
        assert cube.cardinality("u", predicate) == pytest.approx(
            count(con, "u", predicate), rel=0.1
        )
