"""What one registered connection remembers, and how long work runs for it."""
