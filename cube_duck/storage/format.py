"""The format's version, and a model of any kind as named arrays."""

from __future__ import annotations

from cube_duck.model.group import Group
from cube_duck.model.joins.keys import KeysModel
from cube_duck.model.joins.outer import GlobalModel
from cube_duck.model.table import Column, TableModel
from cube_duck.storage import join_format, table_format
from cube_duck.storage.arrays import Arrays, size_in_bytes
from cube_duck.storage.folder import Folder
from cube_duck.storage.format_1 import reading as format_1

FORMAT_VERSION = 2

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


def decode(arrays: Arrays, version: int = FORMAT_VERSION) -> Model:
    root = Folder(arrays)
    if "keys/table/0/weights" in root:
        return (format_1 if version == 1 else join_format).read_keys_model(root / "keys")
    if "global/subsets" in root:
        return join_format.read_global_model(root / "global")
    return (format_1 if version == 1 else table_format).read_table(root / "table")


def stored_bytes(part: Model | Column | Group) -> int:
    """What a model, or a part of one, adds to `size_bytes`."""
    arrays: Arrays = {}
    if isinstance(part, Column):
        table_format.write_column(Folder(arrays), part)
    elif isinstance(part, Group):
        table_format.write_group(Folder(arrays), part)
    else:
        arrays = encode(part)
    return size_in_bytes(arrays)
