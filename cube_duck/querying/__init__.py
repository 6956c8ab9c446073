"""This is the way from a query's text to its rows, and to a faster plan.

`sql` parses it, `plan` binds it, `filters` turns its conditions into boxes, and `estimating` counts
those with the `models`. The `optimizer` and the `reports` build on the estimates. `sources` tells
whether the models still match their tables.
"""
