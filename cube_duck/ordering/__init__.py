"""Choosing a query's join order from estimates, and running it in that order."""
