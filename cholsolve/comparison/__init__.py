"""The paper's other methods, which are kept only to compare RLB with.

It imports `numeric`, whose panels and cdiv they share, and what `numeric` imports.
"""
