"""Turning what callers pass into NumPy arrays."""

from typing import TypeGuard

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cholsolve.errors import InputError
from cholsolve.inputs.tensors import dense_array, is_sparse_tensor, is_tensor, sparse_array
from cholsolve.records import Floats, Ints, Sparse


def is_sparse(given: object) -> TypeGuard[Sparse]:
    """Whether it is a sparse matrix of SciPy's or of PyTorch's. `as_scipy` makes them alike."""
    return type(given) is not np.ndarray and (bool(sp.issparse(given)) or is_sparse_tensor(given))


def as_scipy(given: Sparse, name: str) -> Sparse:
    return sparse_array(given, name) if is_tensor(given) else given


def numeric_array(given: ArrayLike, name: str) -> Floats:
    if type(given) is not np.ndarray:
        if is_tensor(given):
            given = dense_array(given, name)
        if np.ma.is_masked(given):
            raise InputError(f"{name} has masked entries: fill them in first")
        try:
            given = np.asarray(given)
        except ValueError as error:
            raise InputError(f"{name} is not a rectangular array of numbers ({error})") from None
    if given.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, but its dtype is {given.dtype}")
    array: Floats = given
    return array


def distinct_indices(given: ArrayLike, n: int, name: str) -> Ints:
    """A private int32 copy of some indices below n, none of them repeated."""
    indices = numeric_array(list(given) if isinstance(given, set | frozenset) else given, name)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise InputError(
            f"{name} must be a 1-D list of integers, but has shape {indices.shape} and dtype {indices.dtype}"
        )
    if len(outside := np.flatnonzero((indices < 0) | (indices >= n))):
        raise InputError(f"{name}[{outside[0]}] is {indices[outside[0]]}, but must lie in 0..{n - 1}")
    indices = indices.astype(np.int32)
    if len(repeated := np.flatnonzero(np.bincount(indices) > 1)):
        raise InputError(f"{name} lists index {repeated[0]} more than once")
    return indices


def read_only(array: Floats) -> Floats:
    view = array.view()
    view.setflags(write=False)
    return view
