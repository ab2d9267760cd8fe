"""A factor's memory, and the machinery that its options select."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cholsolve.inputs.options import FactorOptions
from cholsolve.kernels.dense import dense_routines
from cholsolve.kernels.host import tiles_match_blas
from cholsolve.kernels.libraries import library_named
from cholsolve.machine import available_bytes, default_threads, fits_in_memory, readable_size
from cholsolve.numeric.method import Method, Progress, Setup
from cholsolve.numeric.schedule import Rlb
from cholsolve.numeric.solve import Solver, Triangle, aligned_empty
from cholsolve.records import SLACK, Floats, Ints, Numbers
from cholsolve.structure import Structure
from cholsolve.symbolic.plan import storage_size

METHODS: dict[str, Callable[[Setup, np.dtype[Any]], Method]] = {"rlb": Rlb}


class Engine:
    def __init__(self, structure: Structure, options: FactorOptions, dtype: np.dtype[Any]) -> None:
        is_serial = options.schedule == "serial" or options.method != "rlb"
        uses_tiles = options.kernels == "auto" and options.method == "rlb"
        needs_blas = is_serial or not uses_tiles or options.blas != "auto" or not tiles_match_blas()
        library = library_named(options.blas) if needs_blas else None
        self.threads = int(options.threads or default_threads())

        size = structure.factor_bytes(dtype, is_serial)
        if not fits_in_memory(size):
            raise _too_large(size, f"but only {readable_size(available_bytes())} are available")
        layout = structure.layout(is_serial)
        try:
            self.storage = aligned_empty(storage_size(layout.plan.panels), dtype)
            self.entries = np.empty(len(layout.plan.places), np.result_type(dtype, np.float64))
        except MemoryError:
            raise _too_large(size, "which the system refused") from None
        self.storage[-SLACK:] = 0
        self.reciprocals = np.empty(structure.n, dtype)

        self.plan = layout.plan
        self.setup = Setup(layout, dense_routines(dtype, uses_tiles, library), library, self.threads, is_serial)
        self.method = METHODS[options.method](self.setup, dtype)
        triangle = Triangle(self.plan.panels, layout.branches, structure.perm, self.storage, self.reciprocals)
        self.solver = Solver(triangle, self.threads)
        self._weak_pivot = _weak_pivot(structure.n, dtype)

    def numbers(self, values: Floats, conjugate: bool, shift: float) -> Numbers:
        return Numbers(values, conjugate, self.entries, self.storage, self.reciprocals, shift, self._weak_pivot)

    def factor(self, numbers: Numbers, may_reuse: bool, progress: Progress | None) -> Ints:
        return self.method.run(numbers, progress)


def _weak_pivot(n: int, dtype: np.dtype[Any]) -> float:
    """The share of its diagonal entry below which a pivot is taken for rounding error.

    Singular Laplacians leave up to 0.1 n eps, and the hardest sound matrix that we know leaves 3 n eps. The cap
    keeps large single-precision problems from warning merely because of n.
    """
    eps = float(np.finfo(dtype).eps)
    return float(min(max(0.5 * n, 8) * eps, eps**0.5))


def _too_large(size: int, reason: str) -> MemoryError:
    return MemoryError(
        f"the factor needs {readable_size(size)} of memory, {reason}: try ordering='metis' or dtype=np.float32, "
        "or split the problem over machines with PETSc"
    )
