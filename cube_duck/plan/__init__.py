"""From a query's syntax to one relational tree, and from that to a sum of inner joins."""
