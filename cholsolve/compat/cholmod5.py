"""The interface of scikit-sparse 0.5's `sksparse.cholmod`.

    from cholsolve.compat.cholmod5 import cho_factor

    factor = cho_factor(A)  # only the upper triangle is read
    x = factor.solve(b)

Here A[p][:, p] = R' R = L L' or L D L', where ' is the conjugate transpose. The options are those of `CholeskyFactor`.
"""

from typing import Any

from cholsolve.compat.cholmod5_factor import CholeskyFactor
from cholsolve.compat.cholmod5_graphs import SeparatorTree, bisect, etree, metis, nesdis, symbfact
from cholsolve.compat.cholmod5_inputs import as_csc_array
from cholsolve.compat.cholmod_errors import (
    CholmodError,
    CholmodGpuProblemError,
    CholmodNotInstalledError,
    CholmodNotPositiveDefiniteError,
    CholmodOutOfMemoryError,
    CholmodSmallDiagonalWarning,
    CholmodWarning,
)
from cholsolve.compat.cholmod_errors import CholmodInvalidError as CholmodInvalidInputError
from cholsolve.compat.cholmod_errors import CholmodTooLargeError as CholmodOverflowError
from cholsolve.records import MatrixLike

__all__ = [
    "CholeskyFactor",
    "CholmodError",
    "CholmodGpuProblemError",
    "CholmodInvalidInputError",
    "CholmodNotInstalledError",
    "CholmodNotPositiveDefiniteError",
    "CholmodOutOfMemoryError",
    "CholmodOverflowError",
    "CholmodSmallDiagonalWarning",
    "CholmodWarning",
    "SeparatorTree",
    "bisect",
    "cho_factor",
    "cho_solve",
    "cholesky",
    "etree",
    "ldl",
    "ldl_factor",
    "metis",
    "nesdis",
    "symbfact",
]


def cho_factor(A: MatrixLike, beta: float = 0.0, *, lower: bool = False, **options: Any) -> CholeskyFactor:
    """Factor A + beta I as R' R, reading only the upper triangle of A, or with `lower` as L L'."""
    return CholeskyFactor(A := as_csc_array(A), lower=lower, **options).factorize(A, False, beta)


def ldl_factor(A: MatrixLike, beta: float = 0.0, *, lower: bool = True, **options: Any) -> CholeskyFactor:
    """Factor A + beta I as L D L', reading only the lower triangle of A. It may be indefinite."""
    return CholeskyFactor(A := as_csc_array(A), lower=lower, **options).factorize(A, True, beta)


def cholesky(A: MatrixLike, beta: float = 0.0, *, order: str | None = "default", **options: Any) -> Any:
    """The triangle of `cho_factor` and its permutation, or with `order=None` the triangle alone."""
    factor = cho_factor(A, beta, order=order, **options)
    return factor.get_factor() if order is None else (factor.get_factor(), factor.get_perm())


def ldl(A: MatrixLike, beta: float = 0.0, *, order: str | None = "default", **options: Any) -> Any:
    """The triangle and the D of `ldl_factor`, and unless `order` is None its permutation."""
    factor = ldl_factor(A, beta, order=order, **options)
    return factor.get_factor() if order is None else (*factor.get_factor(), factor.get_perm())


def cho_solve(A: MatrixLike, b: MatrixLike, *, lower: bool = False, order: str | None = "default") -> Any:
    """Solve A x = b once."""
    return cho_factor(A, lower=lower, order=order).solve(b)
