"""How compiled code is kept between processes."""

import os
import subprocess
import sys

import pytest
from tables import python

LOOP = """
from collections import namedtuple
from cube_duck.support.compiling import compiled
Pair = namedtuple("Pair", "left right")
@compiled
def product(pair):
    return pair.left * pair.right
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "loop.py").write_text(LOOP + "print(product(Pair(2, 21)))")
    return tmp_path


def start(folder, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", "import loop"],
        cwd=folder,
        env=os.environ | environment,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def compiles(process):
    """Check a process's answer, and tell whether it had to compile."""
    out, notice = process.communicate()
    assert out == "42\n", notice
    return "is compiling" in notice


def test_of_processes_that_start_at_once_only_one_compiles(folder):
    assert sum(map(compiles, [start(folder) for _ in range(3)])) == 1


def test_without_a_folder_to_write_to_each_process_compiles(folder):
    (folder / "__pycache__").touch()  # a file in a folder's place stops even the superuser
    blocked = {"XDG_CACHE_HOME": str(folder / "__pycache__"), "NUMBA_CACHE_DIR": ""}
    assert [compiles(start(folder, **blocked)) for _ in range(2)] == [True, True]


def test_a_forked_process_can_compile(folder):
    forking = "import os\nif os.fork(): os.wait()\nelse: print(product(Pair(2, 21)))"
    (folder / "loop.py").write_text(LOOP + forking)
    assert compiles(start(folder))


def rename_the_type(folder):
    source = folder / "loop.py"
    source.write_text(source.read_text().replace("Pair", "Factors"))


def cut_the_files_short(folder):
    for path in folder.glob("__pycache__/*.nb?"):
        path.write_bytes(path.read_bytes()[:40])


@pytest.mark.parametrize("spoil", [rename_the_type, cut_the_files_short])
def test_a_cache_that_cannot_be_read_is_replaced(folder, spoil):
    assert compiles(start(folder))
    spoil(folder)
    assert [compiles(start(folder)) for _ in range(2)] == [True, False]


def test_a_change_to_an_imported_constant_is_compiled_anew(tmp_path):
    (tmp_path / "loop").mkdir()
    (tmp_path / "loop/__init__.py").write_text(
        "from cube_duck.support.compiling import compiled\nfrom loop.constants import FACTOR\n"
        "@compiled\ndef times(x): return FACTOR * x\nprint(times(21))"
    )
    (tmp_path / "loop/constants.py").write_text("FACTOR = 100")
    assert start(tmp_path).communicate()[0] == "2100\n"
    (tmp_path / "loop/constants.py").write_text("FACTOR = 2")
    assert compiles(start(tmp_path))


def test_a_full_disk_costs_only_time(folder):
    full = "import resource as r, signal as s\ns.signal(s.SIGXFSZ, s.SIG_IGN)\n"
    full += "import os\nif 'FULL' in os.environ: r.setrlimit(r.RLIMIT_FSIZE, (2000, 2000))\n"
    (folder / "loop.py").write_text(full + LOOP + "print(product(Pair(2, 21)))")
    assert compiles(start(folder, FULL="1"))
    assert [compiles(start(folder)) for _ in range(2)] == [True, False]


def test_another_user_can_take_the_lock_or_do_without(folder):
    assert compiles(start(folder))
    [lock] = folder.glob("__pycache__/*.lock")
    assert lock.stat().st_mode & 0o666 == 0o666
    lock.unlink()
    lock.mkdir()  # which not even the superuser can open
    assert not compiles(start(folder))


def test_training_and_estimates_work_without_compiling(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    program = """import duckdb, cube_duck, warnings
warnings.simplefilter("error", RuntimeWarning)
con = duckdb.connect()
con.execute("CREATE TABLE t AS SELECT range AS x, range % 7 AS y, x * y AS z FROM range(300)")
cube = cube_duck.register(con)
warnings.simplefilter("ignore", cube_duck.CubeWarning)
print(round(cube.cardinality(cube.train("t", components=4), "x < 70 AND y < 9")))"""
    assert python(program) == "70"


@pytest.mark.parametrize(("aside", "compiles_itself"), [("pass", False), ("os._exit(1)", True)])
def test_a_second_process_compiles_meanwhile_or_else_the_first_does(folder, aside, compiles_itself):
    (folder / "work.py").write_text(
        f"import os{LOOP}def use():\n open('begun', 'w'); {aside}; product(Pair(1, 1))"
    )
    (folder / "loop.py").write_text("""import os, work
from cube_duck.support.compiling import compiled_aside
with compiled_aside(work.product, work.use):
    if not os.path.exists("begun"): os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOWAIT)
    print(work.product(work.Pair(2, 21)))""")
    assert compiles(start(folder)) == compiles_itself
    assert not compiles(start(folder))


def test_the_kernel_that_is_compiled_meanwhile_is_the_one_that_a_model_needs():
    program = """import duckdb, cube_duck
from cube_duck.model import kernel, warm_up
warm_up.use_the_kernel()
con = duckdb.connect()
con.execute("CREATE TABLE t AS SELECT range AS x, range % 7 AS y FROM range(300)")
cube = cube_duck.register(con)
print(cube.cardinality(cube.train("t"), "x < 70 AND y < 1"), len(kernel.estimate.signatures))"""
    assert python(program) == "10.0 1"
