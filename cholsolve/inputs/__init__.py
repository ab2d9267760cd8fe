"""The public boundary. All that callers pass in is checked here, once, because kernels check nothing.

It imports `symbolic`, to bring a pattern to canonical form, `ranks` and `runtime`.
"""
