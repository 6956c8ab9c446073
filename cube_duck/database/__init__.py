"""DuckDB as a source: its names, its types, its connections, and reading its tables."""
