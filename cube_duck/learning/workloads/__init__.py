"""Make queries with exact counts, and score estimates against them."""
