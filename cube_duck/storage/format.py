"""The format's version, and a model of any kind as named arrays."""

from __future__ import annotations

from cube_duck.model.joins.keys import KeysModel
from cube_duck.model.joins.outer import GlobalModel
from cube_duck.model.table import TableModel
from cube_duck.storage import join_format, table_format
from cube_duck.storage.arrays import Arrays
from cube_duck.storage.folder import Folder

FORMAT_VERSION = 1

Model = TableModel | KeysModel | GlobalModel


def encode(model: Model) -> Arrays:
    arrays: Arrays = {}
    if isinstance(model, KeysModel):
        join_format.write_keys_model(Folder(arrays) / "keys", model)
    elif isinstance(model, GlobalModel):
        join_format.write_global_model(Folder(arrays) / "global", model)
    else:
        table_format.write_table(Folder(arrays) / "table", model)
    return arrays


def decode(arrays: Arrays) -> Model:
    root = Folder(arrays)
    if "keys/table/0/weights" in root:
        return join_format.read_keys_model(root / "keys")
    if "global/subsets" in root:
        return join_format.read_global_model(root / "global")
    return table_format.read_table(root / "table")
