"""Judging and improving answers, on any number of ranks: backward errors, refinement, singularity and null spaces.

It imports `solves`, `inputs` and all below them.
"""
