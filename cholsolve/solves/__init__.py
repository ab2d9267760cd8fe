"""What is done with a finished factor: triangular solves, refinement, and estimates of accuracy.

It imports `kernels`, `inputs`, `symbolic` and `runtime`.
"""
