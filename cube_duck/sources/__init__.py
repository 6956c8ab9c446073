"""Resolve the tables, views and files that models learn, and tell whether they have changed."""
