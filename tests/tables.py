"""The tables that many tests share, and the oracle."""

import subprocess
import sys

import duckdb
import numpy as np
from click.testing import CliRunner

from cube_duck.benchmark.generating import generate_workload
from cube_duck.cli import main
from cube_duck.querying.estimating.analysis import analyse
from cube_duck.querying.estimating.bounds import query_bounds
from cube_duck.querying.estimating.estimate import ask, from_and_where
from cube_duck.querying.optimizer import execute, planner
from cube_duck.querying.optimizer.history import History
from cube_duck.support.q_error import q_errors


def uniform(salt):
    """SQL for a number in [0, 1) that is fixed by the row number `i`, on any DuckDB release."""
    return f"(('0x' || md5(i || '/{salt}')[:6])::INTEGER / 16777216)"


TINY_SQL = """
CREATE TABLE t AS
SELECT i AS x, i // 10 AS y, ['ant', 'bee', 'Cat', NULL][1 + i % 4] AS s,
       DATE '2020-01-01' + i::INTEGER AS d
FROM range(100) r(i);
"""

WEATHER_SQL = f"""
CREATE TABLE weather AS
SELECT round(10 * sin(6.28 * season) + 20 * a, 1) AS "temp",
       (150 * season * b + 50 * a)::INTEGER AS "PM2.5",
       CASE WHEN b > 0.1 THEN (200 * season * b + 100 * c)::INTEGER END AS pm10,
       ['north', 'east', 'south', 'west'][1 + floor(3 * season + c)::INTEGER] AS wind,
       DATE '2020-01-01' + (365 * season)::INTEGER AS day
FROM (SELECT {uniform(0)} AS season, {uniform(1)} AS a, {uniform(2)} AS b, {uniform(3)} AS c
      FROM range(20000) r(i));
"""

# Early customers are older and order far more, so no table is independent of its keys.
SHOP_SQL = f"""
CREATE TABLE customers AS
SELECT i AS id, (70 - i / 60 + 15 * {uniform(4)})::INTEGER AS age, 'r' || i % 5 AS region
FROM range(3000) r(i);
CREATE TABLE orders AS
SELECT i AS id, CASE WHEN i % 50 > 0 THEN (3100 * u ** 3)::BIGINT END AS customer,
       (100 * u + 40 * {uniform(6)})::INTEGER AS total
FROM (SELECT i, {uniform(5)} AS u FROM range(12000) r(i));
CREATE TABLE visits AS
SELECT (3000 * u ** 2)::BIGINT AS customer, (20 * u + 9 * {uniform(8)})::INTEGER AS pages
FROM (SELECT i, {uniform(7)} AS u FROM range(9000) r(i));
"""
SHOP_JOINS = ["orders.customer = customers.id", "visits.customer = customers.id"]


def one(con, sql, parameters=None):
    return con.execute(sql, parameters).fetchall()[0][0]


def count(con, tables, predicate="true"):
    return one(con, f"SELECT count(*) FROM {tables} WHERE {predicate}")


def raw_bounds(cube, query):
    """The bounds before they are widened to take in the estimate."""
    analysis = analyse(cube._call, query)
    rules, _ = ask(analysis, from_and_where, strict=False)
    return query_bounds(rules, rules.statistics.analysis.query.root)


def workload(cube, name, queries=200, seed=11):
    return generate_workload(cube._call, name, queries, True, seed)


def error_percentiles(cube, name, model=None):
    """The median and 95th-percentile q-error on queries that training has not seen."""
    tests = workload(cube, name)
    estimates = [cube.estimate(query, model=model or name) for query in tests.queries]
    return np.percentile(q_errors(estimates, tests.true_counts), [50, 95])


def command(*arguments, stdin=None):
    return CliRunner().invoke(main, list(map(str, arguments)), stdin, catch_exceptions=False)


def python(source, *arguments, timeout=120):
    """Run a program in a process of its own, where a crash or a hang cannot harm the tests."""
    done = subprocess.run(
        [sys.executable, "-c", source, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def take_over_always(patch):
    """Make `execute` plan first, and run any plan of ours that is safe, however small its gain."""
    patch.setattr(planner, "LEAST_GAIN_SECONDS", -1e9)
    patch.setattr(planner, "LEAST_GAIN_SHARE", -1e9)
    patch.setattr(execute, "_NO_HISTORY", History(plans_first=True))


def record_runs(patch):
    """Return a list that notes whose text `execute` runs each time, and how that ends."""
    runs, run = [], execute._Execution._run

    def recorded(self, sql, as_written):
        whose = "duckdb" if sql is self._sql else "ours"
        try:
            result = run(self, sql, as_written)
        except duckdb.Error as error:
            is_stopped = isinstance(error, duckdb.InterruptException)
            runs.append(f"{whose} {'stopped' if is_stopped else 'failed'}")
            raise
        runs.append(whose)
        return result

    patch.setattr(execute._Execution, "_run", recorded)
    return runs
