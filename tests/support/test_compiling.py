"""How compiled code is kept between processes."""

import os
import subprocess
import sys

import pytest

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
