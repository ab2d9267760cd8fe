"""Following a simulation's matrices with the least work: reusing a factor, iterating on it, or extending its analysis.

It imports `forms` and all below it.
"""
