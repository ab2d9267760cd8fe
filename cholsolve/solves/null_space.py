"""The null space of an indefinite matrix that has been factored, by inverse iteration on a block of vectors.

The factor is exact for a matrix within rounding error of A, in which null vectors have tiny eigenvalues of either sign.
A solve magnifies them far beyond all others. A vector counts as null by the rule of solves/singularity.py: if rounding
the entries of A could account for all its energy. For a nullity of k, this takes about 4 k solves.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cholsolve.records import Dtype, Floats
from cholsolve.solves.singularity import ROW_ERROR, SPREAD_ERROR

Solve = Callable[[Floats], Floats]
FIRST_BLOCK = 8


def may_be_singular(solve: Solve, n: int, dtype: Dtype) -> bool:
    """One solve with the scaled matrix. Rounding gives a null vector an eigenvalue of a few hundred eps at most."""
    loads = np.random.default_rng(0).standard_normal((n, 1))
    return is_magnified(float(np.linalg.norm(solve(loads))), dtype)


def is_magnified(norm: float, dtype: Dtype) -> bool:
    return not norm < 1 / (1e4 * np.finfo(dtype).eps) ** 0.9


def find_null_space(solve: Solve, matrix: sp.csr_array, dtype: Dtype, is_hermitian: bool) -> Floats:
    """An orthonormal basis, for a scaled matrix whose factor has the precision `dtype`."""
    n, rng, size = matrix.shape[0], np.random.default_rng(0), FIRST_BLOCK
    while True:
        block = rng.standard_normal((n, min(size, n)))
        for _ in range(2):
            block = np.linalg.qr(solve(block if is_hermitian else block.conj()))[0]
        basis = _null_within(block, matrix, dtype, is_hermitian)
        if basis.shape[1] < size - 1 or size >= n:
            break
        size *= 4
    # One more solve leaves even the tiny entries beside a penalty accurate.
    return orthonormal_by_rows(solve(basis if is_hermitian else basis.conj()))


def orthonormal_by_rows(basis: Floats) -> Floats:
    """Each row is only combined with itself, so small rows keep their digits. In Householder's Q they would not."""
    for _ in range(2 if basis.size else 0):
        basis = basis @ np.linalg.inv(np.linalg.qr(basis, "r"))
    return basis


def _null_within(block: Floats, matrix: sp.csr_array, dtype: Dtype, is_hermitian: bool) -> Floats:
    limits = np.finfo(dtype)
    _, lengths, directions = np.linalg.svd(np.linalg.qr(matrix @ block, "r"))
    block = block @ directions[lengths < limits.eps ** (2 / 3)].conj().T
    if is_hermitian:
        energies, directions = np.linalg.eigh(block.conj().T @ (matrix @ block))
    else:
        _, energies, directions = np.linalg.svd(block.T @ (matrix @ block))
        directions = directions.conj().T
    block = block @ directions
    shares = np.maximum.reduceat(abs(matrix.data), matrix.indptr[:-1])[:, None] * abs(block) ** 2
    noise = np.maximum(SPREAD_ERROR * shares.sum(axis=0), ROW_ERROR[limits.dtype.char] * shares.max(axis=0))
    return block[:, abs(energies) <= limits.eps * noise]
