"""Find the TPC-H and TPC-DS databases and queries, which `make figures` prepares."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from cube_duck.benchmark.figures.lab import Lab
from cube_duck.errors import LoadError

FOLDER_VARIABLE = "CUBE_DUCK_TPC"


def queries(name: str) -> list[str]:
    return list(json.loads(_prepared(f"{name}.json").read_text()))


def tpch_database(lab: Lab) -> str:
    """Return the name of TPC-H's database at scale factor 1, analysed without options."""
    lab.analyzed("tpch", tpch_folder(lab))
    return "tpch"


def tpcds_database(lab: Lab) -> str:
    """Return the name of TPC-DS's database at scale factor 0.1, analysed with its queries."""
    lab.analyzed("tpcds", _prepared("tpcds"), queries=queries("tpcds"))
    return "tpcds"


def tpch_folder(lab: Lab) -> Path:
    if not (folder := lab.scratch / "tpch").exists():
        generate_tpch(folder, scale=1)
    return folder


def generate_tpch(folder: Path, scale: float) -> None:
    beside_python = shutil.which("tpchgen-cli", path=Path(sys.executable).parent)
    if not (program := beside_python or shutil.which("tpchgen-cli")):
        raise LoadError("TPC-H data comes from tpchgen-cli: pip install tpchgen-cli.")
    command = [program, "parquet", "-s", str(scale), "--output-dir", str(folder)]
    subprocess.run(command, check=True, capture_output=True)


def _prepared(name: str) -> Path:
    path = Path(os.environ.get(FOLDER_VARIABLE, ""), name)
    if FOLDER_VARIABLE not in os.environ or not path.exists():
        raise LoadError(f"Set {FOLDER_VARIABLE} to a folder that has {name}, as `make` does.")
    return path
