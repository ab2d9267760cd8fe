"""The process that we run in: compiling and caching kernels, threads, BLAS libraries and the machine's limits.

It imports only `errors` and `records`.
"""
