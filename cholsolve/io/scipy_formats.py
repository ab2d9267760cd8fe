"""The formats that SciPy and NumPy read for us: MATLAB .mat, .npz and .npy."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import InputError
from cholsolve.io.assemble import PATTERN_ONLY, check_size


def parse_matlab(content: bytes) -> sp.csr_array:
    """`Problem.A` as the SuiteSparse collection ships it, else the variable `A`, else the only matrix."""
    from scipy.io import loadmat

    if content.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB 7.3 files are HDF5, which is not read: save it with -v7, or as Matrix Market")
    variables = _read(loadmat, content, "MATLAB")
    if "A" in (getattr(variables.get("Problem"), "dtype", np.dtype(float)).names or ()):
        return _as_csr(variables["Problem"]["A"].flat[0])
    arrays = {name: value for name, value in variables.items() if name[0] != "_" and value.dtype.kind in "biufc"}
    matrices = [name for name, value in arrays.items() if sp.issparse(value) or min(value.shape) > 1] or list(arrays)
    if "A" not in matrices and len(matrices) != 1:
        raise InputError(f"expected Problem.A, a matrix named A, or a single matrix, but found {matrices or 'none'}")
    return _as_csr(arrays["A" if "A" in matrices else matrices[0]])


def parse_npz(content: bytes) -> sp.csr_array:
    return _as_csr(_read(sp.load_npz, content, "SciPy sparse .npz"))


def parse_npy(content: bytes) -> sp.csr_array:
    array = _read(np.load, content, "NumPy .npy")
    return _as_csr(array.reshape(-1, 1) if array.ndim == 1 else array)


def _read(reader: Callable[[io.BytesIO], Any], content: bytes, name: str) -> Any:
    try:
        return reader(io.BytesIO(content))
    except Exception as error:  # these readers raise a dozen kinds on a damaged file
        raise InputError(
            f"not a readable {name} file: it is truncated, corrupt or holds something else ({error})"
        ) from None


def _as_csr(matrix: Any) -> sp.csr_array:
    if matrix.dtype.kind == "b":
        raise InputError(PATTERN_ONLY)
    if len(matrix.shape) != 2 or matrix.dtype.kind not in "iufc":
        raise InputError(f"the file holds a {matrix.dtype} array of shape {matrix.shape}, not a matrix")
    check_size(matrix.shape, matrix.size)
    if hasattr(matrix, "check_format"):
        try:
            matrix.check_format(full_check=True)  # converting trusts the indices
        except ValueError as error:
            raise InputError(f"the matrix in the file is corrupt ({error})") from None
    return sp.csr_array(matrix.astype(matrix.dtype.char if matrix.dtype.char in "fFD" else float))
