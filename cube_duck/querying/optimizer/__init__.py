"""Make slow queries fast: order their joins, and aggregate before them. See `planner`."""
