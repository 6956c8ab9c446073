"""Encoded rows in, a model out. Uses torch; knows nothing of DuckDB's connections."""
