"""From a graph and an ordering to the structure of the factor: the tree, the supernodes, the panels and the tasks.

Nothing here sees a value. It imports `runtime`.
"""
