"""SciPy's `spsolve`, `splu` and `factorized`, which here use the cheapest form that is right for each matrix.

    from cholsolve.compat.scipy import spsolve

    for step in range(100):
        u = spsolve(assemble(u), load(u))  # only the first call analyses the pattern

SciPy itself gets what is too small to gain, and what is singular or wrong, so those errors and warnings are its own.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import factorized as scipy_factorized
from scipy.sparse.linalg import splu as scipy_splu
from scipy.sparse.linalg import spsolve as scipy_spsolve

from cholsolve.compat.recent import RECENT, CacheInfo
from cholsolve.compat.superlu import SuperLU, float_type
from cholsolve.errors import InputError, warn_caller
from cholsolve.records import Floats, MatrixLike, Sparse

__all__ = ["cache_info", "clear_cache", "factorized", "set_cache_budget", "splu", "spsolve"]

FEWEST_ROWS, FEWEST_ENTRIES = 500, 4000  # about here a first call costs what SciPy's does, and a later one a third
SPLU_CONVERTS = "splu converted its input to CSC format"
_IDENTITY = sp.csc_array(np.ones((1, 1)))  # on which SciPy checks options


def spsolve(A: MatrixLike, b: MatrixLike, permc_spec: str | None = None, use_umfpack: bool = True) -> Any:
    """Solve A x = b, as `scipy.sparse.linalg.spsolve` does. The two options matter only where SciPy does the work."""
    b = b if sp.issparse(b) or not _is_worth_it(A) or hasattr(b, "to_scipy_sparse") else np.asarray(b)
    if _is_worth_it(A) and _fits(A, b):
        if permc_spec is not None:
            scipy_spsolve(_IDENTITY, np.ones(1), permc_spec, use_umfpack=False)
        A = _converted(A, ("csc", "csr"), "spsolve requires A be CSC or CSR matrix format")
        if (factor := _factored(A, {})) is not None:
            x, doubt = _solved(factor, A, b)
            if doubt is None or not factor.is_singular():
                if sp.issparse(x):
                    _converted(A, ("csc",), SPLU_CONVERTS)  # SciPy goes through `splu` here, and warns of that too
                    _converted(b, ("csc",), "spsolve is more efficient when sparse b is in the CSC matrix format")
                warn_caller(doubt)
                return x
            # There is no solution, but inverse iteration wants what elimination gives in its place.
            factor.leave_to_scipy()
            x = scipy_spsolve(A, b, permc_spec, use_umfpack)
            warn_caller(None if np.isnan(x.sum()) else doubt)
            return x
    return scipy_spsolve(A, b, permc_spec, use_umfpack)


def splu(
    A: MatrixLike,
    permc_spec: str | None = None,
    diag_pivot_thresh: float | None = None,
    relax: int | None = None,
    panel_size: int | None = None,
    options: dict[str, Any] | None = None,
) -> Any:
    """Factor A, as `scipy.sparse.linalg.splu` does. The options shape `L` and `U`, and have no effect on solves."""
    given = {"permc_spec": permc_spec, "diag_pivot_thresh": diag_pivot_thresh, "options": options}
    given = {name: value for name, value in given.items() if value is not None}
    if _is_worth_it(A):
        if given or relax is not None or panel_size is not None:
            scipy_splu(_IDENTITY, relax=relax, panel_size=panel_size, **given)
        A = _converted(A, ("csc",), SPLU_CONVERTS)
        if (factor := _factored(A, given)) is not None:
            if not factor.is_singular():
                return factor
            factor.leave_to_scipy()  # eigensolvers and interior-point methods steer by its tiny pivots
    return scipy_splu(A, permc_spec, diag_pivot_thresh, relax, panel_size, options)


def factorized(A: MatrixLike) -> Callable[..., Floats]:
    """A function that solves with A, as from `scipy.sparse.linalg.factorized`."""
    if not _is_worth_it(A):
        return scipy_factorized(A)
    factor = splu(A)
    return lambda rhs, trans="N": factor.solve(rhs, trans)  # unlike a method, it survives a deep copy of its owner


def cache_info() -> CacheInfo:
    """The named tuple `(hits, misses, patterns, bytes, budget)`. Systems that went to SciPy are not counted."""
    return RECENT.info()


def clear_cache() -> None:
    """Forget all patterns and factors. Results of `splu` and `factorized` keep working."""
    RECENT.clear()


def set_cache_budget(size: float) -> None:
    """Remember at most this many bytes from now on. The default is 1 GiB, and 0 remembers nothing."""
    RECENT.set_budget(size)


def _is_worth_it(A: Any) -> bool:
    is_square = sp.issparse(A) and A.ndim == 2 and A.shape[0] == A.shape[1] >= FEWEST_ROWS
    return is_square and A.nnz >= FEWEST_ENTRIES and _is_supported(A)


def _is_supported(array: Any) -> bool:
    return array.dtype.kind in "biu" or array.dtype.char in "fdFD"


def _fits(A: Sparse, b: Any) -> bool:
    is_array = isinstance(b, np.ndarray) or sp.issparse(b)
    return is_array and 1 <= b.ndim <= 2 and b.shape[0] == A.shape[0] and b.shape[-1] > 0 and _is_supported(b)


def _converted(A: Sparse, formats: tuple[str, ...], complaint: str) -> Sparse:
    if A.format in formats:
        return A
    warn_caller(sp.SparseEfficiencyWarning(complaint))
    return sp.csc_array(A)


def _factored(A: Sparse, options: dict[str, Any]) -> SuperLU | None:
    """None leaves it to SciPy, which lets NaN through, and never gets past a row or a column of zeros."""
    if RECENT.is_scipys_turn(A):
        return None
    with suppress(InputError):
        if A.diagonal().all() or all(np.asarray(abs(A.copy()).sum(axis=axis)).all() for axis in (0, 1)):
            return SuperLU(A, options)
    return None


def _solved(factor: SuperLU, A: Sparse, b: Any) -> tuple[Any, Warning | None]:
    dtype = np.promote_types(float_type(A.dtype), b.dtype)
    if b.ndim == 1 or b.shape[1] == 1:
        b = (b.toarray() if sp.issparse(b) else b).ravel()
    x, doubt = factor.answer(b)
    return type(A)(x, dtype=dtype) if sp.issparse(x) else np.asfortranarray(x, dtype), doubt
