"""Find the table that a model's record of a source stands for."""

from cube_duck.database.names import TableName
from cube_duck.model.description import Source


def source_table(source: Source, home: str) -> TableName:
    """Return a source's table. `home` is the name that the model's database has now."""
    return TableName(source.database or home, source.schema, source.name)
