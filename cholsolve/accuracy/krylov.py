"""Krylov methods, preconditioned by a factor that is not quite the matrix's."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cholsolve.accuracy.backward_error import SMALLEST, ErrorMeasure
from cholsolve.ranks.team import Team
from cholsolve.records import Floats

Operator = Callable[[Floats], Floats]
REMEMBERED = 6  # solutions
INDEPENDENT = 1e-13  # a combination of them with less of the largest energy is rounding error
SETTLING = 2  # iterations before the rate of convergence is trusted
DIRECT_ERROR = 16  # a direct solver's backward error, in units of eps
MARGIN = 0.8  # of the tolerance, which leaves the rest to the rounding of the true residual
MOST_ATTEMPTS = 4


class Outcome(NamedTuple):
    x: Floats | None  # None if it gave up
    iterations: int


class Limits(NamedTuple):
    tolerance: float  # on the backward error
    acceptable: float  # if rounding keeps it from getting there
    most: float  # iterations
    is_patient: bool = False  # or else it gives up as soon as its rate says that it would need more
    mean: float = math.inf  # on the average row. Unlike rounding errors, what iterations leave does not cancel in x


def descend(
    multiply: Operator, precondition: Operator, x: Floats, r: Floats, after_step: bool = False
) -> Iterator[Floats]:
    """Conjugate gradients (Hestenes and Stiefel, 1952) on the columns of x and their residuals r, both in place.

    It yields r^H M^-1 r, before each step or after it. It ends at a direction that has no positive energy.
    """
    direction = product = None
    curvature = np.ones(x.shape[1])
    while True:
        correction = precondition(r)
        size = _dots(correction, r).real
        if not after_step:
            yield size
        if direction is not None and product is not None:  # in this form, M may vary by its rounding
            correction -= direction * (_dots(product, correction) / curvature)
        direction, product = correction, multiply(correction)
        curvature = np.where(size == 0, 1, _dots(direction, product).real)
        if not (curvature > 0).all():
            return
        step = _dots(direction, r) / curvature
        x += direction * step
        r -= product * step
        if after_step:
            yield size


def conjugate_gradients(measure: ErrorMeasure, precondition: Operator, b: Floats, x: Floats, limits: Limits) -> Outcome:
    """Improve x until the judge accepts its true residual. In between, it goes by the residual that it updates."""
    sizes_of_x, sizes_of_b = (abs(each).max(axis=0, initial=0) ** 0.5 for each in (x, b))
    unit = np.ldexp(1.0, np.frexp(sizes_of_b * np.where(sizes_of_x > 0, sizes_of_x, sizes_of_b))[1])
    x, b, iterations = x / unit, b / unit, 0  # so that no energy overflows or underflows
    for attempt in range(MOST_ATTEMPTS):
        r, terms, loose = _judged(measure, x, b, limits.tolerance)
        errors, sizes = abs(r) / terms, [(abs(r) / loose).max()]
        if errors.max() <= (limits.acceptable if attempt > 1 else limits.tolerance) and (
            attempt or _is_small(errors, limits)
        ):
            return Outcome(x * unit, iterations)
        for _ in descend(measure.times, precondition, x, r, after_step=True):
            if (iterations := iterations + 1) == 1:  # only now does x show what the rows' terms are
                _, terms, loose = _judged(measure, x, b, limits.tolerance)
            if _is_small(errors := abs(r) / terms, limits):
                break
            sizes.append(0.0 if limits.is_patient else (abs(r) / loose).max())
            if (
                iterations >= limits.most
                if limits.is_patient
                else _is_too_slow(sizes, errors.max(), iterations, limits)
            ):
                return Outcome(None, iterations)
        else:
            break
    return Outcome(None, iterations)


def _judged(measure: ErrorMeasure, x: Floats, b: Floats, tolerance: float) -> tuple[Floats, Floats, Floats]:
    """The true residual, and its allowances."""
    residual = measure.residual(x, b)
    if residual.error.max() <= tolerance:  # no row needs an excuse
        return residual.vectors, (terms := np.maximum(residual.terms, SMALLEST)), terms
    return residual.vectors, *measure.allowances(x, residual)


def _is_small(errors: Floats, limits: Limits) -> bool:
    return bool(errors.max() <= MARGIN * limits.tolerance and errors.mean(axis=0).max() <= limits.mean)


def _is_too_slow(sizes: list[float], error: float, iterations: int, limits: Limits) -> bool:
    if len(sizes) <= SETTLING:
        return False
    rate = (sizes[-1] / sizes[-1 - SETTLING]) ** (1 / SETTLING)
    needed = math.log(MARGIN * limits.tolerance / error) / math.log(rate) if 0 < rate < 1 else math.inf
    return not needed <= limits.most or iterations > 2 * limits.most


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
