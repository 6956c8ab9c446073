"""These small helpers know nothing of tables or models."""
