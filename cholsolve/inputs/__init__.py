"""The public boundary: all that callers pass in is checked here, once, because kernels check nothing."""
