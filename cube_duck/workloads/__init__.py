"""Queries with exact counts: making them, and scoring estimates against them."""
