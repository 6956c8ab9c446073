"""From files as people save them, and from named data sets, to tables."""
