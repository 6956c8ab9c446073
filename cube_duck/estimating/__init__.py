"""From a query or a predicate to its rows."""
