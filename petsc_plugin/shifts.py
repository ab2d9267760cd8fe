"""The shifts to try after a failed factorization, following -pc_factor_shift_type."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from petsc_plugin.records import Array, Settings

GROWTH = 10


def rescue_shifts(matrix: sp.csr_array, settings: Settings) -> Iterator[float | Array]:
    """ "nonzero" and "inblocks" lift pivots that are about zero. "positive_definite" goes as far as it takes.

    Unless an amount is given, each row is shifted in proportion to its own diagonal, so that a penalty in one row does
    not swamp the others.
    """
    eps, diagonal = float(np.finfo(matrix.dtype).eps), abs(matrix.diagonal())
    typical = float(np.median(diagonal[diagonal > 0])) if diagonal.any() else 1.0
    scale = np.where(diagonal > 0, diagonal, typical)
    shift = settings.shift_amount or 100 * eps * scale
    limit = eps**0.5 * (typical if settings.shift_amount else scale)
    if settings.shift_type == "positive_definite":
        ones = np.ones(matrix.shape[0])
        limit = abs(matrix) @ ones + ones @ abs(matrix) + scale  # diagonally dominant by then
    yield shift
    while np.any(shift < limit):
        yield (shift := shift * GROWTH)
