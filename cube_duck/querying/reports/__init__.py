"""Show a query's filters, sub-joins and join orders, with estimates beside counts."""
