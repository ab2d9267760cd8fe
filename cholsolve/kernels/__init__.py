"""Dense arithmetic on panels: our register tiles, and calls to BLAS. It knows nothing of trees or sparsity.

It imports only `runtime`, `errors` and `records`, and from `compiler` the names of types.
"""
