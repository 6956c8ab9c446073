"""Load the named data sets, which the files in `datasets/` declare."""

from __future__ import annotations

import glob
import importlib.util
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cube_duck.database.names import quote_text
from cube_duck.errors import LoadError
from cube_duck.loading.archives import unpacked
from cube_duck.loading.downloads import cached_path, download, file_name

_IN_WHEEL = Path(__file__).with_name("declarations")
_IN_CHECKOUT = Path(__file__).parents[2] / "datasets"


@dataclass(frozen=True)
class DeclaredTable:
    files: str  # a pattern for their names
    rows: int
    sql: str = ""  # {files} stands for the list of paths


@dataclass(frozen=True)
class Dataset:
    name: str
    about: str
    credit: str
    tables: Mapping[str, DeclaredTable]
    urls: Sequence[str] = ()
    package: str = ""  # instead of urls, an installed package that ships the files
    sql: str = ""  # for the tables that have none
    setup: str = ""
    joins: Sequence[str] = field(default_factory=list)

    def queries(self, origin: str | None, scratch: Path) -> dict[str, str]:
        """Return a query for each table. `origin` is a copy's file, folder or address."""
        files = list(self._files(origin, scratch))
        queries = {}
        for name, table in self.tables.items():
            found = {path.name: path for path in files if path.match(table.files)}
            if not found:
                raise LoadError(f"{origin or 'The download'} holds no file like {table.files}.")
            listed = ", ".join(quote_text(glob.escape(str(found[n]))) for n in sorted(found))
            queries[name] = (table.sql or self.sql).replace("{files}", f"[{listed}]")
        return queries

    def forget_downloads(self, origin: str | None) -> None:
        """Remove the downloads, or else a bad answer would be served from the cache for ever."""
        for url in self._urls(origin):
            cached_path(url).unlink(missing_ok=True)

    def _urls(self, origin: str | None) -> list[str]:
        return [f"{origin.rstrip('/')}/{file_name(url)}" if origin else url for url in self.urls]

    def _files(self, origin: str | None, scratch: Path) -> Iterator[Path]:
        if origin is None and self.package:
            origin = str(_package_folder(self.package))
        if origin is None or origin.startswith(("http://", "https://")):
            for url in self._urls(origin):
                yield from unpacked(download(url), scratch)
            return
        path = Path(origin).resolve()
        if not path.exists():
            raise LoadError(f"There is no file or folder {origin!r}. Correct --from.")
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            yield from unpacked(file, scratch) if file.is_file() else ()


def declared_datasets() -> dict[str, Dataset]:
    folder = _IN_WHEEL if _IN_WHEEL.is_dir() else _IN_CHECKOUT
    datasets = {}
    for path in sorted(folder.glob("*.toml")):
        declaration = tomllib.loads(path.read_text(encoding="utf-8"))
        tables = {name: DeclaredTable(**table) for name, table in declaration.pop("tables").items()}
        datasets[path.stem] = Dataset(path.stem, tables=tables, **declaration)
    return datasets


def _package_folder(package: str) -> Path:
    """Find a package's folder without importing it, which would load every table into pandas."""
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        raise LoadError(f"This data set ships in the package {package}: pip install {package}.")
    return Path(spec.origin).parent
