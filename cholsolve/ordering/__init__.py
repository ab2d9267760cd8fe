"""Fill-reducing orderings, and the choice among them.

It imports `symbolic`, to count the fill of each candidate, and `runtime`.
"""
