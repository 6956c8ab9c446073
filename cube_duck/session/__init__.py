"""This package has what a registered connection remembers, and runs long work for it."""
