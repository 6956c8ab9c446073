"""Estimate the rows of a filter or a query, and bound them."""
