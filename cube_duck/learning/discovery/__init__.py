"""Find the joins of a database in its declared keys, its queries and its data."""
