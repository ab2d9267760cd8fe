"""Where a factor's tasks and sweeps run: in this process, or over ranks. An engine decides nothing.

It imports `numeric`, `comparison`, `solves`, `structure` and all below them.
"""
