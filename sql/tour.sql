-- A tour of the SQL functions. Run it with: cube-duck sql :memory: < sql/tour.sql

-- Older customers order more often and spend more, which no per-column statistic shows.
CREATE TABLE customers AS
SELECT i AS id, 80 - i // 40 + i * 7 % 13 AS age, ['north', 'south', 'west'][1 + i % 3] AS region
FROM range(2000) r(i);

CREATE TABLE orders AS
SELECT customer, 300 - customer // 8 + i * 31 % 50 AS total, total // 40 + i % 3 AS items
FROM (SELECT i, i * i // 200000 AS customer FROM range(20000) r(i));

-- Train a model. It is stored in the schema cube_duck of this database.
SELECT cube_train('orders', components := 100) AS model;
SELECT name, row_count, size_bytes, q_error_p50, q_error_p95, stale FROM cube_models();

-- Estimate the text of a WHERE clause, or a whole column of them.
SELECT predicate,
       cube_selectivity('orders', predicate) AS share,
       cube_cardinality('orders', predicate) AS estimated_rows
FROM (VALUES ('total > 300 AND items < 8'), ('total % 2 = 0 OR items = 3')) v(predicate);

-- Joins need a join model.
SELECT cube_train_join('shop', ['orders.customer = customers.id'], components := 100) AS model;

SET VARIABLE query = '
    SELECT region, count(*) FROM orders JOIN customers ON customer = id
    WHERE age > 75 AND total > 320 GROUP BY region';

SELECT cube_estimate(getvariable('query')) AS estimated_rows;
SELECT cube_rewrite(getvariable('query')) AS the_same_through_explicit_calls;
SELECT relation, predicate, modelled, lower, upper FROM cube_predicates(getvariable('query'));
SELECT relation, cube_rows, duckdb_rows, actual_rows FROM cube_compare(getvariable('query'));
FROM cube_subplans(getvariable('query'));
SELECT cube_optimize(getvariable('query')) AS in_the_cheapest_order;

-- A model knows when its table has changed, and can catch up.
DELETE FROM orders WHERE total > 330;
SELECT name, stale_reason FROM cube_models();
SELECT name, row_count, stale FROM cube_refresh('orders');

SELECT cube_drop('shop') AS dropped;
