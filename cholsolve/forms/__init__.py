"""Cholesky and L D L^H: which pivots each takes, what its failures mean, and what can be read off it.

It imports `engine`, `accuracy` and all below them.
"""
