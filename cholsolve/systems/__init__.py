"""Systems as simulations give them: with Dirichlet rows, null spaces or slight asymmetry, and in whichever form fits.

It imports `stepping`, `forms` and all below them.
"""
