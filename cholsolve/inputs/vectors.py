"""Right-hand sides, shifts, and arrays for solutions."""

import math

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import IllConditionedWarning, InputError
from cholsolve.inputs.arrays import as_scipy, is_sparse, numeric_array
from cholsolve.inputs.options import real_number
from cholsolve.records import Dtype, Floats, MatrixLike, Sparse
from cholsolve.runtime.jit import kernel
from cholsolve.runtime.machine import fits_in_memory, readable_size


def right_hand_side(given: MatrixLike, n: int) -> Floats:
    if is_sparse(given):
        given = as_scipy(given, "the right-hand side")
        _require_room_for_dense(given)
        given = given.toarray()
    b = numeric_array(given, "the right-hand side")
    if not 1 <= b.ndim <= 2 or len(b) != n:
        raise InputError(f"the right-hand side must have the shape ({n},) or ({n}, k), but has {b.shape}")
    if not _is_all_finite(b):
        where = tuple(np.argwhere(~np.isfinite(b))[0].tolist())
        raise InputError(f"entry {list(where)} of the right-hand side is {b[where]}: it must be finite, not NaN or Inf")
    return b


def sparse_right_hand_side(given: MatrixLike, n: int, stays_sparse: bool) -> sp.csc_array:
    if not is_sparse(given):
        raise InputError("sparse=True needs a sparse right-hand side")
    given = as_scipy(given, "the right-hand side")
    if given.shape[0] != n or given.ndim != 2:
        raise InputError(f"a sparse right-hand side must have the shape ({n}, k), but has {given.shape}")
    if not stays_sparse:
        _require_room_for_dense(given)
    b = sp.csc_array(given.tocoo())  # which checks the indices, and copies
    b.data = numeric_array(b.data, "the right-hand side")
    if len(bad := np.flatnonzero(~np.isfinite(b.data))):
        where = [int(b.indices[bad[0]]), int(b.indptr.searchsorted(bad[0], "right")) - 1]
        raise InputError(f"entry {where} of the right-hand side is {b.data[bad[0]]}: it must be finite, not NaN or Inf")
    b.eliminate_zeros()
    return b


def _require_room_for_dense(b: Sparse) -> None:
    if not fits_in_memory(size := 2 * math.prod(b.shape) * max(b.dtype.itemsize, 8)):
        raise MemoryError(
            f"the solution for a sparse right-hand side is dense, and this one needs {readable_size(size)}: "
            "ask for sparse=True, or solve for fewer columns at a time"
        )


def checked_shift(given: MatrixLike, n: int) -> float | Floats:
    """A number, or one for each row."""
    if type(given) is float or np.ndim(given) == 0:
        return real_number(given[()] if isinstance(given, np.ndarray) else given, "shift")
    shifts = numeric_array(given, "shift")
    if shifts.shape != (n,) or shifts.dtype.kind == "c" or not np.isfinite(shifts).all():
        raise InputError(f"shift must be a finite real number, or {n} of them, one for each row")
    return shifts


def is_plain(array: Floats) -> bool:
    """Whether kernels can take an array as it is."""
    flags = array.flags
    return bool(flags.forc and flags.behaved and array.dtype.isnative)


def solution_dtype(factor: Dtype, b: Dtype) -> Dtype:
    if b == factor:
        return factor
    is_single = factor.char in "fF" and b.char not in "dDgG"
    return np.dtype(("F" if is_single else "D") if "c" in (factor.kind, b.kind) else ("f" if is_single else "d"))


def check_out(out: object, b: Floats, factor: Dtype) -> None:
    if not isinstance(out, np.ndarray) or out.shape != b.shape:
        raise InputError(f"out must be a NumPy array of the right-hand side's shape {b.shape}")
    if not out.flags.writeable:
        raise InputError("out is read-only")
    if out.dtype != (needed := solution_dtype(factor, b.dtype)) and not np.can_cast(needed, out.dtype):
        raise InputError(f"out has the dtype {out.dtype}, which cannot hold a {needed} solution")


@kernel
def is_finite(numbers: Floats) -> bool:
    faults = 0
    for k in range(len(numbers)):
        faults += numbers[k] - numbers[k] != 0
    return faults == 0


def doubt_of_range(x: Floats) -> IllConditionedWarning | None:
    """For the solution of a finite system."""
    if _is_all_finite(x):
        return None
    return IllConditionedWarning(f"the solution overflows {x.dtype}: scale the matrix or the right-hand side")


def _is_all_finite(array: Floats) -> bool:
    """Needs no temporary of the array's size."""
    if array.dtype.char in "fdFD" and is_plain(array):
        return is_finite(array.ravel("K"))
    parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    return all(np.isfinite(part.min(initial=0)) and np.isfinite(part.max(initial=0)) for part in parts)
