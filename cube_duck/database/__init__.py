"""Talk to DuckDB as the caller would, about its catalog, settings, types and plans."""
