"""Triangular solves with a finished factor.

It imports `kernels`, `inputs` and all below them.
"""
