"""Every example in the README, the docs, the tour and the help runs, on fewer rows."""

import graphlib
import re
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import duckdb
import pytest
from tables import command

from cube_duck.api import udf
from cube_duck.cli import main, measuring
from cube_duck.learning.training import table
from cube_duck.loading.datasets import Dataset, declared_datasets

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.fixture
def small_world(tmp_path, monkeypatch):
    queries = Dataset.queries
    monkeypatch.setattr(
        Dataset, "queries", lambda *a: {n: f"{q} LIMIT 3000" for n, q in queries(*a).items()}
    )
    monkeypatch.setattr(table, "COMPONENTS", 512)
    monkeypatch.setattr(measuring, "_QUERIES", 30)
    monkeypatch.chdir(tmp_path)
    Path("sales.csv").write_text("price,units\n" + "".join(f"{n},{n % 7}\n" for n in range(50)))
    Path("data/bjaq").mkdir(parents=True)
    duckdb.execute("COPY (FROM range(2013, 2018) r(year)) TO 'data/bjaq/bjaq.parquet'")
    Path("data/bjaq/bjaq_range.csv").write_text("query,true_count\nFROM bjaq,5\n")


def run_line(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "cube-duck":
        result = command(*arguments)
        assert result.exit_code == 0, f"{line}\n{result.stderr}"
    else:  # these would install things, or run these very tests
        assert program in ("make", "pip")
        assert program == "pip" or f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if BLOCK.search(p.read_text()) and p.name != "tools.md"],
    ids=lambda p: p.name,
)
def test_the_examples_of_a_page_run_in_order(small_world, page):
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(code, names := {})
            names["con"].close()
        else:
            for line in code.splitlines():
                run_line(line)


def test_the_examples_in_the_help_run_in_order(small_world):
    for name in main.commands:
        run_line(main.commands[name].help.split("Example:")[1])


@pytest.mark.sql
def test_the_tour_runs():
    result = command("sql", ":memory:", stdin=(ROOT / "sql" / "tour.sql").read_text())
    assert result.exit_code == 0, result.stderr
    assert "orders had 20,000 rows" in result.stdout


def test_every_function_and_command_is_documented_and_links_lead_somewhere():
    text = "".join(page.read_text() for page in PAGES)
    names = [*udf.function_names(), *(f"cube-duck {name}" for name in main.commands)]
    assert [name for name in names if not re.search(rf"{name}(?![\w-])", text)] == []
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_packages_import_only_from_those_below_them():
    code = (ROOT / "docs/design.md").read_text().split("## The code")[1]
    rows = re.findall(r"^\| (`.*?`) \|", code, re.MULTILINE)
    levels = {name: level for level, row in enumerate(rows) for name in re.findall(r"`(.*?)`", row)}

    def level_of(parts):
        return next((levels[n] for n in ("/".join(parts[:2]), parts[0]) if n in levels), None)

    for path in (ROOT / "cube_duck").glob("*/**/[!_]*.py"):
        own = level_of(path.relative_to(ROOT / "cube_duck").parts)
        imported = re.findall(r"from cube_duck\.([\w.]+)", path.read_text())
        assert [name for name in imported if level_of(name.split(".")) < own] == [], path


def test_the_modules_of_a_model_import_each_other_without_a_cycle():
    imports = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): re.findall(
            r"from (cube_duck\.model\.[\w.]+)", path.read_text()
        )
        for path in (ROOT / "cube_duck/model").rglob("*.py")
    }
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_the_wheel_ships_the_data_sets_inside_the_package(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    [wheel] = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    assert [path.name for path in (tmp_path / "site").iterdir() if "-" not in path.name] == [
        "cube_duck"
    ]
    shipped = (tmp_path / "site/cube_duck/loading/declarations").iterdir()
    assert {path.stem for path in shipped} == set(declared_datasets())
