"""What this installation will use."""

from typing import Any

from cholsolve.kernels.cache import directories
from cholsolve.kernels.host import processor, vector_unit
from cholsolve.kernels.libraries import find_mkl, library_named
from cholsolve.kernels.traps import without_any_traps
from cholsolve.machine import default_threads


@without_any_traps
def info() -> dict[str, Any]:
    """The processor, BLAS and number of threads that the default options lead to."""
    mkl = find_mkl()
    return {
        "processor": processor()[1],
        "vector_unit": vector_unit().name,
        "vector_bits": 8 * vector_unit().bytes,
        "threads": default_threads(),
        "blas": library_named("auto").name,
        "mkl": None if mkl is None else str(mkl),
        "kernel_cache": [str(directory) for directory in directories()],
    }
