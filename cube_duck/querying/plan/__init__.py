"""Turn a query's syntax into one relational tree, and that into a sum of inner joins."""
