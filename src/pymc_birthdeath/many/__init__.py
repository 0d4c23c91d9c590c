"""Fitting many trees, and pooling the results. docs/many-trees.md describes both.

A `plan` turns the trees into tasks. `run` hands these to `local` or `cluster` workers, where `task`
fits a tree and `reduction` makes a `record` of it, which goes into the `folder`. `pooling` reads
the records one at a time, for the `result`.
"""
