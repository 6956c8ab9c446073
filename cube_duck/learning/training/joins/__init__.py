"""Train the two kinds of join model, on top of the single-table trainer."""
