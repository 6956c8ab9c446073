"""Talking to DuckDB as the caller would: its catalog, settings, types and plans."""
