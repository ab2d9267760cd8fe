"""Krylov methods, preconditioned by a factor that is not quite the matrix's."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cholsolve.accuracy.backward_error import ErrorMeasure
from cholsolve.ranks.team import Team
from cholsolve.records import Floats

Operator = Callable[[Floats], Floats]
REMEMBERED = 6  # solutions
INDEPENDENT = 1e-13  # a combination of them with less of the largest energy is rounding error
SETTLING = 2  # iterations before the rate of convergence is trusted


class Outcome(NamedTuple):
    x: Floats | None  # None if it gave up
    iterations: int


def conjugate_gradients(
    measure: ErrorMeasure, precondition: Operator, b: Floats, x: Floats, tolerance: float, most: float
) -> Outcome:
    """Improve the columns of x (Hestenes and Stiefel, 1952), unless that seems to need over `most` more iterations.

    Each costs one solve and two products with A. It is judged by the backward error of its true residual.
    """
    residual, iterations = measure.residual(x, b), 0
    errors, size = measure.excused(x, residual)
    sizes = [size.max()]
    direction, product, curvature = np.zeros_like(x), np.zeros_like(x), np.ones(b.shape[1])
    while not (error := errors.max()) <= tolerance:
        if iterations >= SETTLING:
            rate = (sizes[-1] / sizes[-1 - SETTLING]) ** (1 / SETTLING)
            if not 0 < rate < 1 or not math.log(tolerance / error) / math.log(rate) <= most or iterations > 2 * most:
                return Outcome(None, iterations)
        is_open = ~(errors <= tolerance)
        correction, iterations = precondition(residual.vectors), iterations + 1
        direction = correction - direction * (_dots(product, correction) / curvature)
        product = measure.times(direction)
        curvature = np.where(is_open, _dots(direction, product).real, 1)
        if not (curvature > 0).all():  # the matrix may have ceased to be definite, which a factorization will tell
            return Outcome(None, iterations)
        x = x + direction * (is_open * _dots(direction, residual.vectors) / curvature)
        residual = measure.residual(x, b)
        errors, size = measure.excused(x, residual)
        sizes.append(size.max())
    return Outcome(x, iterations)


def gmres(multiply: Operator, precondition: Operator, team: Team, b: Floats, tolerance: float, most: int) -> Floats:
    """Flexible GMRES (Saad, 1993) for one column, until the residual's length has fallen by `tolerance`."""
    total = team.sum
    if not 0 < (size := math.sqrt(total(_dots(b, b).real[0]))) < math.inf:
        return np.zeros_like(b)
    basis, directions, hessenberg = b / size, b[:, :0], np.zeros((most + 1, most), b.dtype)
    for k in range(1, most + 1):
        directions = np.hstack([directions, precondition(basis[:, -1:].copy())])
        vector = multiply(directions[:, -1:])
        for _ in range(2):
            hessenberg[:k, k - 1] += (overlaps := total(_dots(basis, vector)))
            vector = vector - np.einsum("nk,k->n", basis, overlaps)[:, None]
        hessenberg[k, k - 1] = length = math.sqrt(total(_dots(vector, vector).real[0]))
        if not math.isfinite(length):
            return np.zeros_like(b)
        weights = np.linalg.lstsq(hessenberg[: k + 1, :k], first := np.eye(k + 1)[0], rcond=None)[0]
        if length == 0 or np.linalg.norm(hessenberg[: k + 1, :k] @ weights - first) <= tolerance:
            break
        basis = np.hstack([basis, vector / length])
    return size * np.einsum("nk,k->n", directions, weights)[:, None]


def iterations_for(spread: float, tolerance: float) -> float:
    """The textbook bound, if the preconditioned matrix has the condition number `spread`."""
    rate = 1 - 2 / (math.sqrt(spread) + 1)
    return math.inf if not rate < 1 else 1.0 if rate <= tolerance else math.log(tolerance) / math.log(rate)


class History:
    """The last few solutions, as a start for the next (Fischer, 1998).

    They are kept as backward differences, which are far from parallel even where the solutions all but coincide.
    """

    def __init__(self) -> None:
        self._differences: list[Floats] = []

    def add(self, x: Floats) -> None:
        differences = [x.copy()]
        with np.errstate(all="ignore"):
            for older in self._differences[: REMEMBERED - 1]:
                differences.append(differences[-1] - older)
        self._differences = differences

    def best_guess(self, multiply: Operator, b: Floats) -> Floats:
        """For each column of b, the combination whose error has the least energy."""
        if not self._differences:
            return np.zeros_like(b)
        basis = np.array(self._differences)
        energies = np.einsum("in,nj->ij", basis.conj(), multiply(basis.T))
        scale = np.nan_to_num(energies.diagonal().real ** -0.5, posinf=0)[:, None]
        if not np.isfinite(scaled := scale * energies * scale.T).all():
            return np.zeros_like(b)
        loads = scale * np.einsum("in,nk->ik", basis.conj(), b)
        guess = np.einsum("in,ik->nk", basis, scale * (np.linalg.pinv(scaled, INDEPENDENT, hermitian=True) @ loads))
        return (guess if b.dtype.kind == "c" else guess.real).astype(b.dtype, copy=False)


def _dots(left: Floats, right: Floats) -> Floats:
    """Not through BLAS, whose sums depend on its number of threads."""
    return np.einsum("nk,nk->k", left.conj(), right)
