"""Block Lanczos on (K - shift M)^-1 M, with full reorthogonalization (Grimes, Lewis and Simon, 1994).

That operator has the eigenvalues theta = 1 / (w - shift), so the modes next to the shift converge first.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cholsolve.eigen.basis import Basis
from cholsolve.eigen.pencil import EPS, Pencil
from cholsolve.eigen.products import dots, inner
from cholsolve.eigen.shifted import Shifted
from cholsolve.records import Flags, Floats

BLOCK = 8
TOLERANCE = 1e-11  # on a residual, beside both the eigenvalue and its distance from the shift
RANGE = 1e5  # of theta. Smaller ones drown in the rounding errors of the largest, until that has been locked


class Wanted(NamedTuple):
    floor: float  # modes beneath it are of no use
    below: int  # how many lie between it and the shift
    above: int


class Run(NamedTuple):
    vectors: Floats  # those that have converged, the nearest to the shift first
    estimates: Floats  # of eigenvalues, converged or not, ascending
    errors: Floats  # of those
    was_short: bool


def lanczos(
    pencil: Pencil, factor: Shifted, locked: Floats, wanted: Wanted, start: Floats, report: Callable[[int], None]
) -> Run:
    """One run, orthogonal to the `locked` vectors. It reports how many of the wanted modes have converged."""
    most = 4 * (wanted.below + wanted.above) + 14 * BLOCK
    basis, projection = Basis(pencil, locked, most + 2 * BLOCK), np.zeros((most + BLOCK,) * 2, pencil.dtype)
    start = start - locked @ inner(locked, pencil.M @ start)
    loads = basis.extend(factor.solve(pencil.M @ start)).loads
    if not basis.size:
        return Run(basis.vectors, np.empty(0), np.empty(0), False)
    # Rounding spreads equal modes out, and there is no need to tell them apart.
    noise = np.median(pencil.rounding(np.full(basis.size, factor.shift), basis.vectors)) / 16
    while True:
        size, last = basis.size, slice(basis.size - loads.shape[1], basis.size)
        projection[:size, last], remainder, loads = basis.extend(factor.solve(loads))
        theta, turns = np.linalg.eigh(projection[:size, :size], UPLO="U")
        residuals = np.sqrt(abs(dots(turns[last], remainder @ turns[last])))
        values, largest = factor.shift + 1 / theta, abs(theta).max()
        is_resolved = abs(theta) * RANGE > largest
        allowed = np.maximum(TOLERANCE * abs(theta) * np.minimum(abs(values * theta), 1), 4 * EPS * largest)
        has_converged = is_resolved & (residuals <= np.maximum(allowed, noise * theta**2))
        report(done := _wanted_among(has_converged, theta, values, wanted))
        is_drowning = not is_resolved.all() and has_converged[is_resolved].all()
        if done == wanted.below + wanted.above or is_drowning or size >= most or basis.size == size:
            break
    nearest = np.flatnonzero(has_converged)[np.argsort(-abs(theta[has_converged]))]
    ascending = np.flatnonzero(is_resolved)[np.argsort(values[is_resolved])]
    errors = residuals / (abs(theta) * (abs(theta) + residuals))
    vectors = basis.vectors[:, :size] @ turns[:, nearest]
    return Run(vectors, values[ascending], errors[ascending], 2 * size <= most or is_drowning)


def _wanted_among(has_converged: Flags, theta: Floats, values: Floats, wanted: Wanted) -> int:
    below = has_converged[(theta < 0) & (values > wanted.floor)].sum()
    return int(min(below, wanted.below) + has_converged[theta > 0][::-1][: wanted.above].sum())
