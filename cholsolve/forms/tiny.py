"""One solve with a matrix so small that analysing it would take longest. It is factored as a single panel.

This takes only what is plainly in order, and leaves all else to the usual path, which can say what is wrong.
"""

from typing import Any

import numpy as np

from cholsolve.accuracy.singularity import CLEARLY_REGULAR, ERROR_PER_ENTRY, LOADS, ROW_ERROR
from cholsolve.kernels.routines import UNREAD, DenseRoutines, SolveRoutines, dense_routines, solve_routines
from cholsolve.records import DEFINITE, SLACK, UNTAPERED, Floats, Graph
from cholsolve.runtime.jit import inlined, kernel
from cholsolve.runtime.pointers import at, call_routine
from cholsolve.runtime.scratch import filled

LARGEST = 256
SYMMETRIC = 1e-14  # beside the entries themselves, which is stricter than the usual test
DOUBLE, INDEX, RELIND = np.dtype(float), np.dtype(np.int32), np.dtype(np.int16)
MOST_ENERGY = CLEARLY_REGULAR / float(np.finfo(float).eps) / (ROW_ERROR["d"] + ERROR_PER_ENTRY * LARGEST)


def solve_tiny(A: Any, b: object) -> Floats | None:
    if getattr(A, "format", None) not in ("csr", "csc") or type(b) is not np.ndarray or b.dtype != DOUBLE:
        return None
    if b.ndim != 1 or not 0 < len(b) <= LARGEST or A.shape != (len(b), len(b)):
        return None
    arrays = (A.indptr, INDEX), (A.indices, INDEX), (A.data, DOUBLE)
    if not all(type(array) is np.ndarray and array.dtype == dtype and array.ndim == 1 for array, dtype in arrays):
        return None
    routines = dense_routines(DOUBLE, RELIND, True, None), solve_routines(DOUBLE, 1, DEFINITE)
    graph, x = Graph(A.indptr.copy(), A.indices.copy()), b.copy()
    return x if _solve_as_panel(graph, A.data.copy(), *routines, LOADS, x) else None


@inlined
def _fill(graph: Graph, values: Floats, n: int, panel: Floats) -> bool:
    """Whether the pattern is sound, and the matrix symmetric and finite."""
    indptr, indices = graph
    if len(indptr) != n + 1 or indptr[0] != 0 or indptr[n] != len(indices) or len(indices) != len(values):
        return False
    for j in range(n):
        if not indptr[j] <= indptr[j + 1] <= indptr[n]:
            return False
        for entry in range(indptr[j], indptr[j + 1]):
            if not 0 <= indices[entry] < n:
                return False
            panel[indices[entry] + j * n] += values[entry]
    for j in range(n):
        for i in indices[indptr[j] : indptr[j + 1]]:
            if not abs(panel[i + j * n] - panel[j + i * n]) <= SYMMETRIC * abs(panel[j + i * n]) < np.inf:
                return False
    return True


@kernel
def _solve_as_panel(
    graph: Graph, values: Floats, dense: DenseRoutines, sweeps: SolveRoutines, loads: Floats, x: Floats
) -> bool:
    n = len(x)
    panel, rows = filled(n * n + SLACK, 0.0, np.float64), filled(n + SLACK, 0, np.int32)
    diagonal = filled(n, 0.0, np.float64)
    reciprocals = filled(n + SLACK, 0.0, np.float64)
    probe = filled(n, 0.0, np.float64)
    room = filled(n + 2 * SLACK, 0.0, np.float64)
    if not _fill(graph, values, n, panel):
        return False
    for j in range(n):
        rows[j], diagonal[j], probe[j] = j, panel[j * (n + 1)], loads[j]
    call_routine(dense.cdiv_tiles, (at(panel, 0), 0, n, UNTAPERED, n, 0, n, at(reciprocals, 0), at(room, 0), UNREAD))
    factor, rest = (at(panel, 0), n, UNTAPERED, n, n, at(rows, 0), at(reciprocals, 0)), (at(room, SLACK), 1, 0)
    call_routine(sweeps.backward, factor + (at(probe, 0),) + rest)  # as in accuracy/singularity.py
    call_routine(sweeps.forward, factor + (at(x, 0),) + rest)
    call_routine(sweeps.backward, factor + (at(x, 0),) + rest)
    energy = 0.0
    for j in range(n):
        energy += diagonal[j] * probe[j] * probe[j] if reciprocals[j] > 0 and abs(x[j]) < np.inf else np.inf
    return energy < MOST_ENERGY
