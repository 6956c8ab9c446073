"""Choosing a join order from estimates, and writing a query in that order. Runs no SQL."""
