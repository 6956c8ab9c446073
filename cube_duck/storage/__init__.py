"""Store models as typed rows in the user's database. The format is set out in docs/storage.md."""
