"""What this installation will use."""

from typing import Any

from cholsolve.runtime.cache import directories, shipped_kernels
from cholsolve.runtime.libraries import find_mkl, library_named
from cholsolve.runtime.machine import default_threads
from cholsolve.runtime.processor import processor, vector_unit
from cholsolve.runtime.traps import without_any_traps


@without_any_traps
def info() -> dict[str, Any]:
    """The processor, BLAS and number of threads that the default options lead to."""
    mkl = find_mkl()
    return {
        "processor": processor().name,
        "vector_unit": vector_unit().name,
        "vector_bits": 8 * vector_unit().bytes,
        "threads": default_threads(),
        "blas": library_named("auto").name,
        "mkl": None if mkl is None else str(mkl),
        "shipped_kernels": shipped_kernels(),
        "kernel_cache": [str(directory) for directory in directories()],
    }
