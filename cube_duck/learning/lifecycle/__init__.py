"""Train, refresh, list and drop models."""
