"""Read the tables, views and files that models are of, and tell how they have changed."""
