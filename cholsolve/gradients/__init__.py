"""What `cholsolve.torch` and `cholsolve.jax` share, on NumPy arrays.

It may import `analysis` and all below it, but neither framework.
"""
