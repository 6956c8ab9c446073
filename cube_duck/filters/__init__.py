"""A condition on one table to boxes: sets of values for each column, which a model can count."""
