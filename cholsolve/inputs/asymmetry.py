"""Saying why a matrix is not symmetric. Each cause has its own remedy, and the wrong one gives a wrong answer."""

import math

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import Message, NotSymmetricError, Remedy
from cholsolve.inputs.pattern import dirichlet_remedy, one_sided_remedies

ROUNDING = 1e-4  # single precision and finite differences leave relative gaps below this


def asymmetry_error(matrix: sp.csr_array, i: int, j: int, gap: float, hermitian: bool) -> NotSymmetricError:
    """The error for the pair (i, j), where `gap` is the largest relative difference of any pair."""
    kind = "Hermitian" if hermitian and matrix.dtype.kind == "c" else "symmetric"
    found = f"entry ({i}, {j}) is {matrix[i, j]} but entry ({j}, {i}) is {matrix[j, i]}"
    found = f"diagonal entry ({i}, {i}) is {matrix[i, i]}, not real" if i == j else found
    if kind == "Hermitian" and gap >= ROUNDING and np.isclose(matrix[i, j], matrix[j, i], ROUNDING, 0):
        remedies = [Remedy("If it equals its plain transpose, factor it with {}", definite=False, hermitian=False)]
    else:
        remedies = _remedies(matrix, i, j, gap)
    return NotSymmetricError(Message(f"the matrix is not {kind}: {found}", *remedies))


def _remedies(matrix: sp.csr_array, i: int, j: int, gap: float) -> list[Remedy]:
    if gap < ROUNDING:
        advice = (
            f"No pair differs by more than {gap:.1e} of its scale, which looks like rounding in single precision or "
            "in finite differences: accept it with {}"
        )
        return [Remedy(advice, check=float(f"1e{math.ceil(math.log10(gap)) + 1}"))]
    rows, columns = matrix.nonzero()
    rows, columns = rows[rows != columns], columns[rows != columns]
    if (rows > columns).all() or (rows < columns).all():
        return one_sided_remedies(rows, columns)
    for row in (i, j):
        if row not in rows:
            return [dirichlet_remedy(row)]
    return [Remedy("Fix the assembly: a boundary condition must change a row and its column alike")]
