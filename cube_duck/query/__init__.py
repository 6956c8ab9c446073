"""SQL text in; inner joins of tables, and one region per column, out. Nothing is estimated here.

A query passes through `lexer`, `selects` and `predicates` (syntax); `binding`, with `scopes` and
`projecting`, which builds the tree of `relational`; and `expanding`, with `restricting`, which
makes `terms` of it. A filter on one table passes through `reading`, `selections` and `filters`;
`shapes` and `batches` are shortcuts for those of a shape seen before.
"""
