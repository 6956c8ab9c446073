"""From a filter or a query to its rows, and to bounds on them."""
