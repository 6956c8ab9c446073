"""Find the table that a model's record of a source stands for."""

from cube_duck.database.names import TableName
from cube_duck.model.description import Source


def source_table(source: Source, home: str) -> TableName:
    """`home` is the database that holds the model, under whatever name it is attached now."""
    return TableName(source.database or home, source.schema, source.name)
