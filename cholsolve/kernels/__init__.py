"""Compilation, BLAS and vector tiles: the only place with LLVM IR or raw addresses."""
