"""The arithmetic: factorizations, solves and the selected inverse, and the threads that run them."""
