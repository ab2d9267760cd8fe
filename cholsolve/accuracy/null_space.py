"""The null space of an indefinite matrix that has been factored, by inverse iteration on a block of vectors.

The factor is exact for a matrix within rounding error of A, in which null vectors have tiny eigenvalues of either sign.
A solve magnifies them far beyond all others. A vector counts as null by the rule of singularity.py: if rounding
the entries of A could account for all its energy. For a nullity of k, this takes about 4 k solves.
"""

import math
from collections.abc import Callable

import numpy as np

from cholsolve.accuracy.singularity import ROW_ERROR, SPREAD_ERROR
from cholsolve.inputs.rows import Rows
from cholsolve.ranks.team import Team
from cholsolve.records import Dtype, Floats

Solve = Callable[[Floats], Floats]
FIRST_BLOCK = 8


def may_be_singular(solve: Solve, rows: Rows, dtype: Dtype) -> bool:
    """One solve with the scaled matrix. Rounding gives a null vector an eigenvalue of a few hundred eps at most."""
    loads = np.random.default_rng(rows.team.rank).standard_normal((len(rows), 1))
    return not math.hypot(*rows.team.share(np.linalg.norm(solve(loads)))) < 1 / (1e4 * np.finfo(dtype).eps) ** 0.9


def find_null_space(solve: Solve, rows: Rows, values: Floats, dtype: Dtype, is_hermitian: bool) -> Floats:
    """An orthonormal basis, for a scaled matrix whose factor has the precision `dtype`."""
    rng, size = np.random.default_rng(rows.team.rank), FIRST_BLOCK
    while True:
        block = rng.standard_normal((len(rows), min(size, rows.n)))
        for _ in range(2):
            block = tall_qr(rows.team, solve(block if is_hermitian else block.conj()))[0]
        basis = _null_within(block, rows, values, dtype, is_hermitian)
        if basis.shape[1] < size - 1 or size >= rows.n:
            break
        size *= 4
    # One more solve leaves even the tiny entries beside a penalty accurate.
    return orthonormal_by_rows(rows.team, solve(basis if is_hermitian else basis.conj()))


def tall_qr(team: Team, block: Floats) -> tuple[Floats, Floats]:
    """This rank's rows of Q, and R. The ranks' triangles are stacked and factored again (Demmel et al., 2012)."""
    own, triangle = np.linalg.qr(block)
    stacked, triangle = np.linalg.qr(np.vstack(triangles := team.share(triangle)))
    first = sum(map(len, triangles[: team.rank]))
    return own @ stacked[first : first + own.shape[1]], triangle


def orthonormal_by_rows(team: Team, basis: Floats) -> Floats:
    """Each row is only combined with itself, so small rows keep their digits. In Householder's Q they would not."""
    for _ in range(2 if basis.shape[1] else 0):
        basis = basis @ np.linalg.inv(tall_qr(team, basis)[1])
    return basis


def _null_within(block: Floats, rows: Rows, values: Floats, dtype: Dtype, is_hermitian: bool) -> Floats:
    limits, team, matrix = np.finfo(dtype), rows.team, rows.as_csr(values)
    _, lengths, directions = np.linalg.svd(tall_qr(team, matrix @ rows.halo.widened(block))[1])
    block = block @ directions[lengths < limits.eps ** (2 / 3)].conj().T
    forces = matrix @ rows.halo.widened(block)
    if is_hermitian:
        energies, directions = np.linalg.eigh(team.sum(block.conj().T @ forces))
    else:
        _, energies, directions = np.linalg.svd(team.sum(block.T @ forces))
        directions = directions.conj().T
    block = block @ directions
    shares = rows.largest(abs(values))[:, None] * abs(block) ** 2
    spread, worst = team.sum(shares.sum(axis=0)), team.max(shares.max(axis=0, initial=0))
    return block[
        :, abs(energies) <= limits.eps * np.maximum(SPREAD_ERROR * spread, ROW_ERROR[limits.dtype.char] * worst)
    ]
