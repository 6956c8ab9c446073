"""Training, refreshing, listing and dropping models."""
