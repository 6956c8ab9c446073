"""SQL text in; relations, join edges and one region per column out.

The passes, in order: `lexer`, `predicates` and `selects` (syntax), `binding` (names), `filters`
(regions). `shapes` is a shortcut through all of them for predicates of a shape seen before.
"""
