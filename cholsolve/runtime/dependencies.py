"""Loads the packages that we depend on first, because some would spring the host's traps as they load."""

from importlib import import_module

from cholsolve.runtime.traps import without_traps

for package in ("numpy", "scipy.sparse", "llvmlite.binding"):
    without_traps(import_module)(package)
without_traps(import_module("cholsolve.runtime.libraries").prepare_numpy_blas)()
