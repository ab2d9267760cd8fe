"""The shifts to try after a failed factorization, following -pc_factor_shift_type."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from petsc_plugin.records import Settings

GROWTH = 10


def rescue_shifts(matrix: sp.csr_array, settings: Settings) -> Iterator[float]:
    """ "nonzero" and "inblocks" lift pivots that are about zero. "positive_definite" goes as far as it takes."""
    eps, scale = float(np.finfo(matrix.dtype).eps), float(abs(matrix.data).max(initial=0)) or 1.0
    limit = eps**0.5 * scale
    if settings.shift_type == "positive_definite":
        ones = np.ones(matrix.shape[0])
        limit = float((abs(matrix) @ ones + ones @ abs(matrix)).max()) + scale  # diagonally dominant by then
    shift = settings.shift_amount or 100 * eps * scale
    yield shift
    while shift < limit:
        shift *= GROWTH
        yield shift
