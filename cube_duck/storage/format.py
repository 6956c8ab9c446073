"""Turn a model of any kind into named arrays of the current format, and back."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from cube_duck.model.axis import Axis
from cube_duck.model.counts import Counts, Group
from cube_duck.model.interface import Model
from cube_duck.model.joins.keys import KeysModel
from cube_duck.model.joins.outer import GlobalModel
from cube_duck.model.splits import Splits
from cube_duck.model.table import Column, TableModel
from cube_duck.storage import join_format, table_format
from cube_duck.storage.arrays import Arrays, size_in_bytes
from cube_duck.storage.folder import Folder
from cube_duck.storage.packing import forecast_packed
from cube_duck.support.lazy import LazyModule

if TYPE_CHECKING:
    from cube_duck.storage.legacy import reading as legacy
else:
    legacy = LazyModule("cube_duck.storage.legacy.reading")

FORMAT_VERSION = 4


_WRITERS: dict[type, Callable[[Folder, Any], None]] = {
    TableModel: lambda folder, table: table_format.write_table(folder / "table", table),
    Column: table_format.write_column,
    Axis: table_format.write_axis,
    Group: table_format.write_group,
    Splits: table_format.write_splits,
}


def encode(model: Model) -> Arrays:
    arrays: Arrays = {}
    if isinstance(model, GlobalModel):
        join_format.write_global_model(Folder(arrays) / "global", model)
    elif model.keys and model.by_table:
        join_format.write_keys_model(Folder(arrays) / "keys", model.by_table)
    else:
        table_format.write_table(Folder(arrays) / "table", model.mixtures[0])
    return arrays


def decode(arrays: Arrays, version: int = FORMAT_VERSION) -> Model:
    root = Folder(arrays)
    read_table = legacy.read_table if version < 3 else table_format.read_table
    if "keys/table/0/weights" in root and version == 1:
        return legacy.read_keys_model(root / "keys")
    if "keys/table/0/weights" in root:
        return join_format.read_keys_model(root / "keys", read_table)
    if "global/subsets" in root:
        return join_format.read_global_model(root / "global", read_table)
    return KeysModel.of(read_table(root / "table"))


def forecast_bytes(counts: Counts) -> float:
    """Return about the `stored_bytes` of some counts, from a few runs of them."""
    return sum(map(forecast_packed, [*counts.tuples, counts.places, counts.rows]))


def stored_bytes(part: Model | TableModel | Column | Axis | Group | Splits) -> int:
    """Return what a model, or a part of one, adds to `size_bytes`."""
    if isinstance(part, Model):
        return size_in_bytes(encode(part))
    arrays: Arrays = {}
    _WRITERS[type(part)](Folder(arrays), part)
    return size_in_bytes(arrays)
