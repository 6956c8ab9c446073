"""Which joins the names and values of columns suggest. No model is trained here."""

import pytest

from cube_duck.database.names import TableName
from cube_duck.learning.discovery.in_data import joins_in_data
from cube_duck.learning.discovery.profiles import profile_table
from cube_duck.learning.scanning.tables import plan_scan

# Each case has its tables, as a select list over `i` from 1 and a number of rows; and their joins.
CASES = {
    "a short prefix is no part of a name": (
        {"nation": ("i n_nationkey, 0 n_x", 9), "supplier": ("1 + i % 9 s_nationkey, 0 s_x", 30)},
        {"supplier.s_nationkey = nation.n_nationkey"},
    ),
    "a long prefix is a word": (
        {"people": ("i person_id, 0 person_age", 50), "visits": ("1 + i % 40 person_id", 99)},
        {"visits.person_id = people.person_id"},
    ),
    "a warehouse's affix is no part of a table's name": (
        {"dim_stores": ("i id", 20), "sales": ("1 + i % 9 store_id", 50)},
        {"sales.store_id = dim_stores.id"},
    ),
    "a key may have a few duplicates": (
        {"users": ("least(i, 199) id", 200), "posts": ("1 + i % 90 user_id", 300)},
        {"posts.user_id = users.id"},
    ),
    "a column may have values that its key lacks, if it has most of the key's": (
        {"members": ("i member_id", 20), "visits": ("1 + i % 90 member_id", 300)},
        {"visits.member_id = members.member_id"},
    ),
    "in a few rows, any column is unique": (
        {"shifts": ("'v' || i colour", 3), "cars": ("'v' || (1 + i % 3) colour", 50)},
        set(),
    ),
    "sparse values match without a name": (
        {"parts": ("1000 * i serial", 40), "repairs": ("1000 * (1 + i % 20) broken", 99)},
        {"repairs.broken = parts.serial"},
    ),
    "values do not match where a sparse key is dense": (
        {"parts": ("if(i < 40, i, 9999) serial", 40), "repairs": ("1 + i % 20 cost", 99)},
        set(),
    ),
    "long ranges that coincide match": (
        {"users": ("i id", 600), "posts": ("1 + i % 600 author", 1500)},
        {"posts.author = users.id"},
    ),
    "short ones do not": (
        {"users": ("i id", 12), "posts": ("1 + i % 12 published", 99)},
        set(),
    ),
    "a shared name is too little for numbers that count from 1": (
        {"drivers": ("i place", 30), "results": ("1 + i % 9 place", 99)},
        set(),
    ),
    "an id that repeats beside a surrogate key is the one referred to": (
        {
            "customer": ("i customer_sk, 1 + i % 20 customer_id", 40),
            "orders": ("1 + i % 20 customer_id", 99),
        },
        {"orders.customer_id = customer.customer_id"},
    ),
    "two references make a key, wherever they stand": (
        {
            "stores": ("i id", 5),
            "items": ("i id", 8),
            "stock": ("'a' a, 'b' b, 'c' c, 1 + i % 5 store_id, 1 + i % 8 item_id", 40),
            "sales": ("1 + i % 8 item_id, 1 + i % 5 store_id", 99),
        },
        {f"{t}.{key}_id = {key}s.id" for t in ("stock", "sales") for key in ("store", "item")}
        | {"sales.store_id = stock.store_id AND sales.item_id = stock.item_id"},
    ),
}


@pytest.mark.parametrize(("tables", "joins"), CASES.values(), ids=list(CASES))
def test_the_joins_found(con, tables, joins):
    scans = {}
    for name, (columns, rows) in tables.items():
        con.execute(f"CREATE TABLE {name} AS SELECT {columns} FROM range(1, {rows + 1}) r(i)")
        scans[TableName("memory", "main", name)] = plan_scan(con, name, name, None)
    profiles = [p for table, scan in scans.items() for p in profile_table(con, table, scan)]
    found = joins_in_data(con, scans, profiles, known=[])
    assert {join.sql(lambda table: table.name) for join in found} == joins
