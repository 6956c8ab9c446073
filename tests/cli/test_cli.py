import contextlib
import csv
import io
import json
import os
import pty
import re
import select
import signal
import subprocess
import sys
import termios
import time

import duckdb
import pytest
from prompt_toolkit.application import create_app_session
from prompt_toolkit.document import Document
from prompt_toolkit.input import create_pipe_input
from prompt_toolkit.output import DummyOutput
from tables import command, python

from cube_duck.cli import main, prompt
from cube_duck.cli.scripts import Scripts

JOIN = "FROM orders o JOIN customers c ON o.customer = c.id WHERE age > 70"


@pytest.mark.parametrize("name", main.commands)
def test_help_has_an_example_to_paste(name):
    assert f"Example:\n    cube-duck {name}" in command(name, "--help").stdout


def test_help_imports_nothing_slow():
    program = """
import sys
from cube_duck.cli import main
for name in main.commands:
    main([name, "--help"], standalone_mode=False)
print({"torch", "matplotlib", "prompt_toolkit"} & set(sys.modules))
"""
    assert python(program).endswith("set()")


def test_train_list_refresh_and_drop(database):
    arguments = "--name", "few", "--columns", "PM2.5, pm10", "--components", 3, "--seed", 4
    [row] = json.loads(command("train", database, "weather", *arguments, "--format", "json").stdout)
    assert (row["columns"], row["components"], row["seed"]) == (["PM2.5", "pm10"], 3, 4)
    command("sql", database, "DELETE FROM weather WHERE pm10 < 50")
    stale = command("estimate", database, "FROM weather", "--model", "few", "--format", "csv")
    assert stale.stdout == "cube_rows\n20000.0\n"
    assert "`cube-duck refresh`" in stale.stderr
    command("refresh", database, "few")
    command("drop", database, "shop")
    listed = csv.DictReader(io.StringIO(command("models", database, "--format", "csv").stdout))
    assert [(row["name"], row["stale"]) for row in listed] == [
        ("few", "false"),
        ("weather", "true"),
    ]


def test_compare_points_at_the_worst_misestimate(database):
    result = command("compare", database, "-", stdin=JOIN + " AND age < o.total")
    assert "Worst: DuckDB is off by a factor of" in result.stdout
    assert "age < o.total" in result.stdout
    assert "\x1b" not in result.output


def test_hints_name_each_join(database):
    assert command("estimate", database, JOIN, "--hints").stdout.startswith("/*+\nRows(o c #")


def test_run_prints_the_result_or_both_orders(database):
    query = f"SELECT count(*) AS n {JOIN}"
    assert command("run", database, query).stdout == command("sql", database, query).stdout
    rows = json.loads(command("run", database, query, "--explain", "--format", "json").stdout)
    assert [(row["plan"], row["chosen"]) for row in rows] == [("duckdb", True), ("cube", False)]


def test_a_script_prints_its_queries_only(tmp_path):
    script = """CREATE TABLE t AS FROM range(4); SELECT cube_train('t') AS m; -- a ; comment
                SELECT ';' AS s"""
    result = command("sql", tmp_path / "new.duckdb", "--format", "csv", stdin=script)
    assert result.stdout == "m\nt\ns\n;\n"


def test_text_stays_text_in_every_format():
    query = "SELECT '=1+1' AS a, -1 AS b, chr(27) || '[0m' AS c, 'nan'::DOUBLE AS d"
    table, as_csv, as_json = (
        command("sql", ":memory:", query, "--format", f).stdout for f in ("table", "csv", "json")
    )
    assert r"\x1b[0m" in table
    assert as_csv.splitlines()[1].startswith("'=1+1,-1,")
    assert json.loads(as_json) == [{"a": "=1+1", "b": -1, "c": "\x1b[0m", "d": "nan"}]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["models", "missing.duckdb"], "There is no database"),
        (["models", "bad.csv"], "not a database"),
        (["load", "DB", "missing.csv"], "No file or data set matches"),
        (["train", "DB", "wether"], "Nearest: weather"),
        (["estimate", "DB", "SELEC 1"], "position"),
        (["run", "DB", "FROM nowhere"], "nowhere"),
        (["sql", "DB", "SELECT cube_drop('nothing')"], "Error: There is no such model"),
        (["bench", "DB", "missing.csv"], "No such file"),
        (["bench", "DB", "bad.csv"], "Row 1 of bad.csv needs a query and a whole true_count"),
        (["bench", "DB"], "--model: shop, weather"),
        (["workload", "DB", "weather", "-o", "nowhere/w.csv"], "no folder"),
    ],
)
def test_a_failure_is_one_clear_line(database, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bad.csv").write_text("query,true_count\nFROM weather,many\n")
    result = command(*(database if argument == "DB" else argument for argument in arguments))
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert message in result.stderr


def test_a_locked_database_is_explained(database):
    with duckdb.connect(database):
        done = subprocess.run(
            [sys.executable, "-m", "cube_duck", "models", database], capture_output=True, text=True
        )
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "locked by another process" in done.stderr


def test_the_shell_survives_errors_and_ctrl_c_and_keeps_a_history(trained, capsys):
    con, _ = trained
    typed = "SELECT oops;\rSELECT 'abandoned\x03"
    typed += "SELECT cube_cardinality('weather', '') AS n,\r';\r' AS s;\rexit\r"
    with create_pipe_input() as keyboard, create_app_session(keyboard, DummyOutput()):
        keyboard.send_text(typed)
        prompt.interact(con, Scripts(con, "csv").run)
    printed = capsys.readouterr()
    assert printed.out == 'n,s\n20000.0,";\n"\n'
    assert "oops" in printed.err
    assert "SELECT oops;" in list(prompt._history().load_history_strings())


def test_the_shell_completes_functions_tables_and_columns(trained):
    names = prompt.Completions()
    names.read(trained[0])
    for typed, completed in (
        ("cube_sel", ["cube_selectivity"]),
        ("FROM WEA", ["weather"]),
        ("pm", ['"PM2.5"', "pm10"]),
    ):
        assert [c.text for c in names.get_completions(Document(typed), None)] == completed


@pytest.mark.parametrize("statement", ["{}", "FROM cube_compare('{}')"])
def test_ctrl_c_stops_a_join_during_which_duckdb_never_checks_for_it(database, statement):
    start = """
import signal, cube_duck.cli
signal.signal(signal.SIGINT, signal.default_int_handler)
cube_duck.cli.main()
"""
    script = "CREATE TABLE t AS SELECT range % 7 AS k FROM range(300000); SELECT 6 * 7; "
    script += statement.format("SELECT count(*) FROM t x, t y, t z WHERE x.k = y.k AND y.k = z.k")
    arguments = [sys.executable, "-uc", start, "sql", database, script, "--format", "csv"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert any(b"42" in line for line in process.stdout)
            time.sleep(0.5)  # for the join to start
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 1
            assert process.stderr.read().strip() == b"Aborted!"
        finally:
            process.kill()


def test_on_a_terminal_ctrl_c_stops_a_query_and_returns_to_the_prompt(database):
    ours, theirs = pty.openpty()
    start = """
import fcntl, signal, termios, cube_duck.cli
fcntl.ioctl(0, termios.TIOCSCTTY)
signal.signal(signal.SIGINT, signal.default_int_handler)
cube_duck.cli.main()
"""
    environment = os.environ | {"TERM": "xterm", "PROMPT_TOOLKIT_NO_CPR": "1"}
    shell = subprocess.Popen(
        [sys.executable, "-c", start, "sql", database],
        stdin=theirs,
        stdout=theirs,
        stderr=theirs,
        env=environment,
        start_new_session=True,
    )

    def read_until(text, nudge=b""):
        seen = b""
        for _ in range(600):
            if select.select([ours], [], [], 0.1)[0]:
                seen += os.read(ours, 4096)
            elif nudge:
                os.write(ours, nudge)
            if text in seen:
                return
        pytest.fail(f"{text} never came: {seen}")

    try:
        read_until(b"cube>")
        os.write(ours, b"SELECT 6 * 7; SELECT sum(hash(range)) FROM range(1000000000000000);\r")
        read_until(b"42")
        read_until(b"cube>", nudge=b"\x03")
        os.write(ours, b"SELECT 7 * 111;\r")
        read_until(b"777")
        os.write(ours, b"exit\r")
        assert shell.wait(60) == 0
    finally:
        shell.kill()
        os.close(ours)
        os.close(theirs)


@pytest.mark.sql
@pytest.mark.parametrize("name", ["sql", "run"])
def test_values_print_as_duckdb_prints_them(database, name):
    query = """SELECT INTERVAL (-1) MONTH, 'infinity'::DATE, 'ab'::BLOB, 0.1::FLOAT, NULL, '',
               TIMESTAMP_NS '2020-01-01 00:00:00.123456789', [1, NULL], '=1'"""
    as_csv, as_json = (
        command(name, database, query, "--format", style, "--no-apostrophe").stdout
        for style in ("csv", "json")
    )
    instant = "2020-01-01 00:00:00.123456789"
    assert as_csv.splitlines()[-1] == f'-1 month,infinity,ab,0.1,,"",{instant},"[1, NULL]",=1'
    values = ["-1 month", "infinity", "ab", 0.1, None, "", instant, [1, None], "=1"]
    assert list(json.loads(as_json)[0].values()) == values


@pytest.mark.sql
def test_every_kind_of_statement_prints_its_rows_once():
    script = """CREATE TABLE t (a INT, b TEXT); INSERT INTO t VALUES (1, 'x') RETURNING a;
        PIVOT t ON b USING sum(a); CALL range(1); PRAGMA show_tables; SELECT count(*) n FROM t"""
    printed = command("sql", ":memory:", script, "--format", "csv").stdout
    assert printed.split() == ["a", "1", "x", "1", "range", "0", "name", "t", "n", "1"]
    assert "Projection" in command("sql", ":memory:", "EXPLAIN SELECT 1").stdout.title()


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_pipes_are_utf8_whatever_the_locale(encoding):
    done = subprocess.run(
        [sys.executable, "-m", "cube_duck", "sql", ":memory:", "--format", "csv"],
        input="SELECT length('Zürich') || 'Łódź' AS s".encode(),
        env=os.environ | {"PYTHONIOENCODING": encoding},
        capture_output=True,
    )
    assert done.stdout.decode() == "s\n6Łódź\n"


def test_dot_commands_and_the_place_of_an_error(database):
    result = command(
        "sql", database, stdin=".tables w%\n.schema visits\n.timer on\nSELECT 1;\n.help"
    )
    assert ("weather" in result.stdout, "orders" in result.stdout) == (True, False)
    assert "CREATE TABLE visits" in result.stdout
    assert "Time: " in result.stderr
    *_, line, mark = command("sql", database, "SELECT 1, oops FROM visits").stderr.splitlines()
    assert line[mark.index("^") :].startswith("oops")


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["models"], "weather"),
        (["sql", "FROM cube_models()"], "format_version"),
        (["sql", "FROM weather a, weather b, weather c LIMIT 30"], "columns shown"),
        (["compare", f"{JOIN} AND total BETWEEN 20 AND 90 AND region <> 'r1'"], "· o"),
        (["run", "--explain", JOIN], "Predicted gain"),
    ],
)
def test_output_fits_a_terminal_of_80_columns(database, arguments, text):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    program = [sys.executable, "-m", "cube_duck", arguments[0], database, *arguments[1:]]
    environment = {"TERM": "xterm", "PYTHONPATH": os.environ.get("PYTHONPATH", "")}
    with subprocess.Popen(program, stdin=theirs, stdout=theirs, stderr=theirs, env=environment):
        os.close(theirs)
        seen = b""
        with contextlib.suppress(OSError):  # how a terminal says that its program has ended
            while block := os.read(ours, 4096):
                seen += block
    os.close(ours)
    screen = re.sub(r"\x1b\[[\d;]*m", "", seen.decode())
    assert text in screen
    assert max(map(len, screen.splitlines())) <= 80
