"""Models as typed rows in the user's own database. The format is set out in docs/storage.md."""
