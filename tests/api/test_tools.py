"""The recipes of docs/tools.md, against the real packages. `make test-tools` installs those."""

import os
import re
import subprocess
import sys
from pathlib import Path

import duckdb
import pytest

import cube_duck

PAGE = (Path(__file__).parents[2] / "docs/tools.md").read_text()
SECTIONS = dict(re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", PAGE, re.MULTILINE))
PACKAGES = os.environ.get("CUBE_DUCK_TOOLS")
NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "DBT_SEND_ANONYMOUS_USAGE_STATS": "false",
    "PLOOMBER_STATS_ENABLED": "false",
    "PLOOMBER_VERSION_CHECK_DISABLED": "true",
}

pytestmark = pytest.mark.skipif(not PACKAGES, reason="run by make test-tools")


@pytest.fixture
def run(tmp_path):
    with duckdb.connect(tmp_path / "shop.duckdb") as con:
        con.execute("CREATE TABLE sales AS FROM range(50) r(price)")

    def run(*arguments):
        environment = {**os.environ, **NO_TELEMETRY, "PYTHONPATH": PACKAGES, "HOME": str(tmp_path)}
        command = [sys.executable, *arguments]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    return run


def blocks(section):
    return re.findall(r"^```\w+\n(.*?)^```", SECTIONS[section], re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("section", [name for name in SECTIONS if name != "dbt"])
def test_a_recipe(run, tmp_path, section):
    [code] = blocks(section)
    is_notebook = "%sql" in code
    script = tmp_path / ("recipe.ipy" if is_notebook else "recipe.py")
    script.write_text(code + "print('it works')\n")
    done = run(*["-m", "IPython"] * is_notebook, script.name)
    assert "it works" in done.stdout.splitlines(), done.stdout + done.stderr


def test_dbt_trains_after_the_commit_and_refuses_before_it(run, tmp_path):
    profile, model = blocks("dbt")
    (tmp_path / "profiles.yml").write_text(profile)
    (tmp_path / "dbt_project.yml").write_text("name: shop\nprofile: shop\n")
    (tmp_path / "models").mkdir()
    (tmp_path / "models/cheap.sql").write_text(model)
    dbt = "-c", "from dbt.cli.main import cli; cli()", "run"
    done = run(*dbt)
    assert done.returncode == 0, done.stdout + done.stderr
    (tmp_path / "models/cheap.sql").write_text(
        model.replace("after_commit", "").replace("30", "40")
    )
    assert "transaction: false" in run(*dbt).stdout
    with duckdb.connect(tmp_path / "shop.duckdb") as con:
        assert cube_duck.register(con).cardinality("cheap", "") == 30


@pytest.mark.parametrize("pool", ["NullPool", "QueuePool"])
def test_an_engines_handle_has_a_connection_of_its_own(run, pool):
    program = f"""
import cube_duck, sqlalchemy
engine = sqlalchemy.create_engine("duckdb:///shop.duckdb", poolclass=sqlalchemy.{pool})
cube = cube_duck.register(engine)
with engine.connect() as connection:
    connection.execute(sqlalchemy.text("DELETE FROM sales"))  # which the handle must not see
    print(cube.cardinality(cube.train("sales"), "price < 30"))
"""
    done = run("-c", program)
    assert done.stdout.split() == ["30.0"], done.stderr
