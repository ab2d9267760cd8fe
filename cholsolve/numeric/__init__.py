"""The factorization by RLB, whole or incremental, and what is computed from its panels.

It imports `solves`, `kernels`, `symbolic` and `runtime`.
"""
