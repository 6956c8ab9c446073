"""What a trained model is and how it answers. Knows nothing of DuckDB, SQL or training."""
