"""This is the way from tables to a stored model.

`lifecycle` drives it: `scanning` draws a sample, `training` learns a structure from that,
`scanning` counts every row, and `workloads` scores the result.
`discovery` finds the joins to learn.
"""
