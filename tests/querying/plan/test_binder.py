"""Binding and expanding queries, with two tables that exist only here."""

import pytest

from cube_duck.database.names import TableName
from cube_duck.querying.filters.functions import AGGREGATE, SCALAR
from cube_duck.querying.plan.binder import bind
from cube_duck.querying.plan.expansion import Expander, NoFacts
from cube_duck.querying.plan.nodes import Table, top_block
from cube_duck.querying.sql.lexer import tokenize


class Names:
    def table(self, parts, view):
        columns = {"c": ["cid", "tier"], "o": ["cid", "amount", "c"], "big": ["cid", "amount", "c"]}
        return Table(
            TableName("d", "main", parts[-1]), dict.fromkeys(columns[parts[-1]], "INTEGER")
        )

    def files(self, path):
        return None

    def view_sql(self, table):
        return "CREATE VIEW big AS FROM o WHERE amount > 9" if table.name.name == "big" else None

    def function_kind(self, name):
        return AGGREGATE if name in ("sum", "count") else SCALAR


NAMES = {
    "FROM c JOIN o USING (cid)": ["cid", "tier", "amount", "c"],
    "SELECT o.*, tier AS t FROM c, o": ["cid", "amount", "c", "t"],
    "FROM (SELECT * FROM c, o) s(a)": ["a", "tier", "cid", "amount", "c"],
    "SELECT * EXCLUDE (tier) FROM c SEMI JOIN o USING (cid)": ["cid"],
    "FROM c UNION BY NAME FROM o": ["cid", "tier", "amount", "c"],
}
# Each term is its filters, edges and subqueries; ! stands for no match.
TERMS = {
    "SELECT amount + 1 AS x FROM o WHERE x > 2": ["(o.amount + 1) > 2"],
    "SELECT tier AS amount FROM c, o WHERE amount > 2": ["o.amount > 2"],
    "FROM big b WHERE cid = 1": ["o.amount > 9; o.cid = 1"],
    "FROM c LEFT JOIN o USING (cid)": ["c.cid = o.cid", "!o"],
    "FROM c LEFT JOIN o USING (cid) WHERE amount > 2": ["o.amount > 2; c.cid = o.cid"],
    "FROM c LEFT JOIN o USING (cid) WHERE o.cid IS NULL": ["o.cid IS NULL; c.cid = o.cid", "!o"],
    "FROM c WHERE EXISTS (FROM o WHERE o.cid = c.cid)": ["o"],
    "FROM c, o WHERE tier = 1 OR amount = 2": [
        "c.tier = 1",
        "NOT ((c.tier = 1) IS TRUE); o.amount = 2",
    ],
}


@pytest.mark.parametrize(("query", "names"), NAMES.items())
def test_outputs_have_duckdbs_names(query, names):
    assert list(bind(tokenize(query), Names())[0].root.names) == names


@pytest.mark.parametrize(("query", "terms"), TERMS.items())
def test_a_query_is_a_sum_of_inner_joins(query, terms):
    def described(term):
        parts = [restriction.condition.sql() for restriction in term.restrictions]
        parts += [edge.sql for edge in term.edges]
        parts += ["!" * match.negated + match.term.leaves[0].alias for match in term.matches]
        return "; ".join(parts).replace('"', "")

    block = top_block(bind(tokenize(query), Names())[0].root)
    assert list(map(described, Expander(NoFacts()).block(block, {}))) == terms


@pytest.mark.parametrize(
    ("query", "problem"),
    [("FROM c, o WHERE cid = 1", "ambiguous"), ("FROM c WHERE teir = 1", "Nearest: tier")],
)
def test_a_name_that_cannot_be_resolved_is_reported(query, problem):
    [error] = bind(tokenize(query), Names())[1]
    assert problem in str(error)
