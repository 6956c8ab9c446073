"""Turn a condition on one table into boxes, which have a set of values for each column."""
