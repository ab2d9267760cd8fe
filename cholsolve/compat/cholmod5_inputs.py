"""Matrices and options as scikit-sparse 0.5 takes them. Programs match the words of its errors, so those are kept."""

from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import warn_caller
from cholsolve.records import MatrixLike, Sparse


def as_csc_array(given: MatrixLike) -> Sparse:
    """With floating-point values, of the narrowest type that holds the given ones."""
    A: Any = given if sp.issparse(given) else np.asarray(given)
    if A.ndim != 2:
        raise ValueError("Input must be 2D.")
    if not sp.issparse(A) or A.format != "csc":
        warn_caller(sp.SparseEfficiencyWarning(f"Input matrix ({type(A)}) not in CSC format. Converting to CSC."))
        A = sp.csc_array(A)
    return A.astype(np.result_type(A.dtype, np.float32), copy=False)


def index_type_of(A: Sparse) -> type:
    return np.int32 if A.indptr.dtype == A.indices.dtype == np.int32 else np.int64


def require_one_of(choices: Collection[str], name: object, what: str) -> None:
    if not isinstance(name, str) or name not in choices:
        raise ValueError(f"Unknown {what}: {name}. Must be one of {', '.join(map(repr, choices))}.")
