"""Fit a model to encoded rows. This package knows nothing of DuckDB's connections."""
