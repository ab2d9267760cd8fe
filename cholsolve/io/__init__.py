"""Matrix files, and the container that analyses and factors are saved in.

It imports `runtime`.
"""
