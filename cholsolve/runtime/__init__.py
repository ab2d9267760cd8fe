"""The process that we run in: loading compiled kernels, threads, BLAS libraries and the machine's limits.

It imports only `errors` and `records`. The loader alone calls up to `compiler`, when a kernel is missing.
"""
