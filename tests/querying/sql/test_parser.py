"""The lexer and the parser on their own. DuckDB says what an expression should mean."""

import duckdb
import pytest

from cube_duck import InvalidSQL, LimitExceeded
from cube_duck.querying.sql.expressions import Unparsed
from cube_duck.querying.sql.lexer import tokenize
from cube_duck.querying.sql.parser import parse_expression, parse_query
from cube_duck.querying.sql.statements import split_statements

TOKENS = {
    "year>1e+16": ["year", ">", "1e+16"],
    r"'a\' || 'it''s'": [r"'a\'", "||", "'it''s'"],
    '"a ""b"".c".d': ['"a ""b"".c"', ".", "d"],
    "x /* a /* nested */ comment */ <>-1_000 -- more": ["x", "<>", "-", "1_000"],
    "$tag$ ; $tag$::text = $1": ["$tag$ ; $tag$", "::", "text", "=", "$1"],
    "p->>'k'": ["p", "->>", "'k'"],
}
EXPRESSIONS = [
    "a - b - 1 < -a * 2 ^ 2",
    "NOT a = 1 AND b = 2 OR a IS NULL",
    "a NOT BETWEEN 1 AND b + 1 AND b NOT IN (1, NULL)",
    "a = 1 IS NOT TRUE",
    "a IS NOT DISTINCT FROM b",
    "a::VARCHAR || b LIKE '1%'",
    "CASE a WHEN 1 THEN b ELSE -b END // 2",
    "[a, b][1] + {x: b}.x",
    "list_transform([1, 2], lambda b: a + b)",
    "DATE '2020-01-01' + INTERVAL (a) DAY > '2020-01-02'",
    "(a, b) IN ((1, 2), (2, 2))",
    "a.abs() + extract(year FROM DATE '2020-01-01')",
]
ROWS = "FROM (VALUES (1), (2), (NULL)) x(a), (VALUES (1), (2), (NULL)) y(b) ORDER BY a, b"


@pytest.mark.parametrize(("text", "tokens"), TOKENS.items())
def test_text_is_cut_as_duckdb_cuts_it(text, tokens):
    script = tokenize(text)
    assert [text[start:end] for start, end in zip(script.starts, script.ends, strict=True)][
        :-1
    ] == tokens


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("x = 'open", InvalidSQL),
        ("x /* open", InvalidSQL),
        ("x\0", InvalidSQL),
        ("(" * 65 + ")" * 65, LimitExceeded),
    ],
)
def test_unreadable_text_is_refused(text, error):
    with pytest.raises(error):
        tokenize(text)


@pytest.mark.sql
@pytest.mark.parametrize("text", EXPRESSIONS)
def test_an_expression_written_back_with_all_its_brackets_means_the_same(text):
    expression = parse_expression(tokenize(text))
    assert not expression.find(Unparsed)
    ours, theirs = (
        duckdb.sql(f"SELECT {sql} {ROWS}").fetchall() for sql in (expression.sql(), text)
    )
    assert ours == theirs


def test_a_comma_binds_more_loosely_than_a_join():
    source = parse_query(tokenize("FROM a, b LEFT JOIN c USING (k) WHERE x")).body.source
    assert (source.kind, source.left.name, source.right.kind, source.right.using) == (
        "inner",
        ("a",),
        "left",
        ["k"],
    )


def test_a_script_is_split_where_duckdb_splits_it():
    script = "SELECT ';'; /* a /* ; */ ; */ SELECT $x$;$x$;\n"
    assert [duckdb.sql(sql).fetchall() for sql in split_statements(script)] == [[(";",)]] * 2
