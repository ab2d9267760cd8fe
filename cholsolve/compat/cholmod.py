"""The interface of scikit-sparse 0.4's `sksparse.cholmod`.

    from cholsolve.compat.cholmod import cholesky

    factor = cholesky(A)  # only the lower triangle is read
    x = factor(b)

Here P A P' = L L' = L D L', where ' is the conjugate transpose and the two L differ by the roots of D.
"""

from typing import Any

from cholsolve.compat.cholmod_base import ORDERINGS
from cholsolve.compat.cholmod_errors import (
    CholmodError,
    CholmodGpuProblemError,
    CholmodInvalidError,
    CholmodNotInstalledError,
    CholmodNotPositiveDefiniteError,
    CholmodOutOfMemoryError,
    CholmodTooLargeError,
    CholmodTypeConversionWarning,
    CholmodWarning,
)
from cholsolve.compat.cholmod_factor import Factor, as_csc
from cholsolve.records import Sparse

__all__ = [
    "CholmodError",
    "CholmodGpuProblemError",
    "CholmodInvalidError",
    "CholmodNotInstalledError",
    "CholmodNotPositiveDefiniteError",
    "CholmodOutOfMemoryError",
    "CholmodTooLargeError",
    "CholmodTypeConversionWarning",
    "CholmodWarning",
    "Factor",
    "analyze",
    "analyze_AAt",
    "cholesky",
    "cholesky_AAt",
]

# Whether each mode takes an indefinite matrix. None leaves it to the size of the factor, as CHOLMOD does.
_modes = {"simplicial": True, "supernodal": False, "auto": None}
_ordering_methods = ORDERINGS


def analyze(A: Sparse, mode: str = "auto", ordering_method: str = "default", use_long: bool | None = None) -> Factor:
    """Order the pattern of A. The result holds no numbers until `cholesky_inplace` is called.

    mode:            "simplicial" also takes indefinite matrices, "supernodal" never does, and "auto" if they are thin.
    ordering_method: "natural" for no permutation; or "default", "best", "amd", "colamd", "metis" or "nesdis".
    use_long:        whether the indices of results have 64 bits. None follows A's.
    """
    return _analyzed(A, False, mode, ordering_method, use_long)


def analyze_AAt(
    A: Sparse, mode: str = "auto", ordering_method: str = "default", use_long: bool | None = None
) -> Factor:
    """As `analyze`, for the pattern of A A'."""
    return _analyzed(A, True, mode, ordering_method, use_long)


def cholesky(
    A: Sparse, beta: float = 0, mode: str = "auto", ordering_method: str = "default", use_long: bool | None = None
) -> Factor:
    """Factor A + beta I, reading only the lower triangle of A. The options are those of `analyze`."""
    (factor := analyze(A := as_csc(A), mode, ordering_method, use_long)).cholesky_inplace(A, beta)
    return factor


def cholesky_AAt(
    A: Sparse, beta: float = 0, mode: str = "auto", ordering_method: str = "default", use_long: bool | None = None
) -> Factor:
    """Factor A A' + beta I. The options are those of `analyze`."""
    (factor := analyze_AAt(A := as_csc(A), mode, ordering_method, use_long)).cholesky_AAt_inplace(A, beta)
    return factor


def _analyzed(A: Sparse, is_product: bool, mode: str, ordering_method: str, use_long: bool | None) -> Factor:
    takes_indefinite = _chosen(_modes, mode, "mode")
    return Factor(
        as_csc(A),
        is_product,
        takes_indefinite,
        _chosen(_ordering_methods, ordering_method, "ordering_method"),
        use_long,
    )


def _chosen(choices: dict[str, Any], name: str, option: str) -> Any:
    if name not in choices:
        raise CholmodError(f"{option} must be one of {', '.join(map(repr, choices))}, not {name!r}")
    return choices[name]
