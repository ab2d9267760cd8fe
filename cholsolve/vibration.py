"""`modes` and its result."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cholsolve.eigen.davidson import MOST_MODES, lowest_by_davidson
from cholsolve.eigen.meter import Meter
from cholsolve.eigen.pencil import Pencil, read_pencil
from cholsolve.eigen.shifted import RoughlyShifted, Shifted
from cholsolve.eigen.slicing import Search
from cholsolve.errors import InputError
from cholsolve.inputs.options import AnalysisOptions, FactorOptions, check_progress, refuse_unknown, whole_number
from cholsolve.records import INDEFINITE, Floats, MatrixLike
from cholsolve.runtime.traps import without_any_traps
from cholsolve.structure.analyses import Analyses

STEPS = 8  # what its factorizations and solves are worth, to the choice of an ordering
HEAVY = 1e5  # flops for each unknown, from which factoring in single precision pays


class Modes(NamedTuple):
    """The eigenvalues, ascending, and their eigenvectors as M-orthonormal columns."""

    values: Floats
    vectors: Floats


@without_any_traps
def modes(
    K: MatrixLike,
    M: MatrixLike | None = None,
    k: int | None = None,
    *,
    between: tuple[float, float] | None = None,
    ordering: str | ArrayLike = "auto",
    triangle: str | None = None,
    check: bool | float = True,
    threads: int | None = None,
    progress: Callable[[float], object] | None = None,
    **unknown: object,
) -> Modes:
    """The lowest `k` eigenpairs of K x = w M x, or all `between` two values of w. Counts prove that none is missing.

    K is symmetric or Hermitian, and may be singular or indefinite. M is semidefinite, and None is the identity.
    The other options are those of `analyze` and `Analysis.factor`.

        values, vectors = cholsolve.modes(K, M, 20)
        hertz = np.sqrt(abs(values)) / (2 * np.pi)
    """
    refuse_unknown(unknown, ("k", "between", "ordering", "triangle", "check", "threads", "progress"))
    if isinstance(M, numbers.Integral) and k is None:  # as in eigsh(K, 6)
        k, M = int(M), None
    if (k is None) == (between is None):
        raise InputError("give either k, for the lowest k modes, or between=(a, b), for all in that band")
    count, band = 0 if k is None else whole_number(k, "k", 0), None if between is None else _band(between)
    check_progress(progress)
    for_analysis = AnalysisOptions(ordering, triangle=triangle, threads=threads, form="ldl")
    for_factor = FactorOptions(threads=threads, check=check)
    pencil = read_pencil(K, M, triangle, for_factor.check, threads or 1)
    if count > (most := int(pencil.has_mass.sum())):
        raise InputError(f"k is {count}, but there are at most {most} finite modes, one for each unknown with a mass")
    if count or (band and most):
        values, vectors = _find(pencil, count, band, for_analysis, for_factor, Meter(progress))
    else:
        values, vectors = np.empty(0), np.empty((pencil.n, 0), pencil.dtype)
    if progress is not None:
        progress(1.0)
    return Modes(values.copy(), _in_phase(vectors))


def _find(
    pencil: Pencil,
    k: int,
    band: tuple[float, float] | None,
    for_analysis: AnalysisOptions,
    for_factor: FactorOptions,
    meter: Meter,
) -> tuple[Floats, Floats]:
    structure = Analyses(pencil.pattern, for_analysis, STEPS).analyze(INDEFINITE, pencil.at(-pencil.near_zero))
    is_heavy = structure.summary.flops > HEAVY * pencil.n and pencil.has_mass.sum() > 16 * MOST_MODES
    if band is None and is_heavy and k <= MOST_MODES and pencil.may_be_definite:
        found = lowest_by_davidson(pencil, RoughlyShifted(pencil, structure, for_factor, meter), k, meter)
        if found is not None:
            return found
    search = Search(pencil, Shifted(pencil, structure, for_factor, meter), meter)
    return search.lowest(k) if band is None else search.band(*band)


def _band(between: Any) -> tuple[float, float]:
    ends = list(between) if np.iterable(between) else []
    if len(ends) != 2 or not all(isinstance(end, numbers.Real) and not math.isnan(end) for end in ends):
        raise InputError(f"between must be two real numbers (a, b), not {between!r}")
    if ends[0] > ends[1]:
        raise InputError(f"between=(a, b) needs a <= b, but got {between!r}")
    return float(ends[0]), float(ends[1])


def _in_phase(vectors: Floats) -> Floats:
    """Each with its largest entry real and positive."""
    if not vectors.size:
        return vectors
    peaks = vectors[abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
    return vectors * (abs(peaks) / peaks)
