"""Grow the tree of splits: first to close holes, and then to raise the likelihood."""
