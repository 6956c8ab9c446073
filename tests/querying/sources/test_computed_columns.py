"""Expressions as modelled columns and as join keys, STRUCT fields and INTERVALs."""

import pytest
from tables import count

from cube_duck import CubeError, UnknownColumn, UnsupportedSQL

pytestmark = pytest.mark.sql

EVENTS = """
CREATE TABLE sales AS
SELECT TIMESTAMP '2024-01-01' + to_hours(i) AS sold_at, i % 7 AS price,
       json_object('kind', ['a', 'b', 'c'][1 + i % 3], 'n', i % 5) AS payload,
       {'kind': i % 10, 'In': {'deep': 'x' || i % 2}} AS s,
       if(i % 50 = 0, to_months(i // 50), to_minutes(i % 100)) AS took
FROM range(600) r(i);
CREATE TABLE calendar AS SELECT DATE '2024-01-01' + i::INT AS day, i % 7 AS weekday
FROM range(20) r(i)"""
JOINED = "calendar c JOIN sales s ON c.day = CAST(s.sold_at AS date)"


@pytest.fixture
def sales(con, cube):
    con.execute(EVENTS)
    return cube


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("source", ["sales", "file"])
def test_struct_fields_and_intervals_are_modelled_unasked(con, sales, source, tmp_path):
    if source == "file":
        con.execute(
            f"COPY sales TO '{tmp_path}/a.parquet'; CREATE VIEW file AS FROM '{tmp_path}/a.parquet'"
        )
    sales.train(source)
    for text in [
        "s.kind = 0",
        "s['kind'] < 3 AND s.\"In\".deep = 'x1'",
        "took > INTERVAL 98 MINUTE",
        "took = INTERVAL 30 DAY",
        "took BETWEEN '1 hour' AND '360 days' AND price < 3",
    ]:
        assert sales.cardinality(source, text) == pytest.approx(count(con, source, text)), text
    with pytest.raises(UnsupportedSQL, match="INTERVAL"):
        sales.cardinality(source, "month(took) = 1")
    assert sales.models()[0]["stale"] is False


def test_an_expression_is_found_however_it_is_written(con, sales):
    sales.train("sales", columns=["price", "payload->>'kind'", "sold_at::DATE"])
    for text in (
        "(x.PAYLOAD ->> 'kind') = 'a' AND price < 3",
        "cast(sold_at as date) = '2024-01-03'",
    ):
        assert sales.estimate(f"FROM sales x WHERE {text}") == pytest.approx(
            count(con, "sales x", text)
        )
    assert sales.result_rows("SELECT sold_at::DATE FROM sales GROUP BY 1") == pytest.approx(25)
    with pytest.raises(UnknownColumn, match="not in the model"):
        sales.estimate("FROM sales WHERE payload->>'n' = '1'")
    con.execute("""UPDATE sales SET payload = '{"kind": "a"}'""")
    assert sales.models()[0]["stale"]
    assert sales.cardinality(sales.refresh("sales"), "payload->>'kind' = 'a'") == 600


@pytest.mark.parametrize(
    "column",
    [
        "price + random()",
        "now() - sold_at",
        "sum(price)",
        "price + (SELECT 1)",
        "prize + 1",
        "lower(price)",
    ],
)
def test_an_expression_that_is_not_one_value_per_row_is_refused(sales, column):
    with pytest.raises(CubeError, match=r"Cannot model|no column"):
        sales.train("sales", columns=[column])


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_join_key_can_be_an_expression(con, sales):
    sales.train_join("j", ["calendar.day = sales.sold_at::DATE"])
    text = "weekday = 2 AND price > 1"
    assert sales.estimate(f"FROM {JOINED} WHERE {text}") == pytest.approx(count(con, JOINED, text))


def test_analyze_takes_paths_and_cast_keys_from_the_queries(con, sales):
    queries = [
        f"SELECT 1 FROM {JOINED} WHERE (payload->>'n')::INT > 2",
        "SELECT 1 FROM sales WHERE payload->>'kind' = 'a'",
    ]
    assert [row["action"] for row in sales.analyze(queries=queries)] == ["trained"]
    for query in queries:
        assert sales.estimate(query) == pytest.approx(count(con, f"({query})"))
    assert [row["action"] for row in sales.analyze(queries=queries)] == ["unchanged"]


def test_analyze_joins_to_a_repeating_id_and_not_to_the_surrogate_key(con, cube):
    con.execute("""
        CREATE TABLE dim_customer AS SELECT i + 1 AS customer_sk, i // 3 + 1 AS customer_id
        FROM range(900) r(i);
        CREATE TABLE orders AS SELECT i AS id, i % 300 + 1 AS customer_id FROM range(2000) r(i)""")
    assert cube.analyze()[0]["joins"] == ["orders.customer_id = dim_customer.customer_id"]
