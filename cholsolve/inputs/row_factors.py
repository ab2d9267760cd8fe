"""Finding the factors that the rows of a symmetric matrix were multiplied by, such as signs or the volumes of cells.

One walk over a spanning forest gives them, from each entry's ratio to its mirror image. It compares every other entry
that it meets, so on a matrix that is truly unsymmetric it stops within a few rows.
"""

import numpy as np

from cholsolve.inputs.rows import Rows
from cholsolve.records import NONE, Floats, Graph
from cholsolve.runtime.jit import as_int64, inlined, kernel
from cholsolve.runtime.scratch import scratch
from cholsolve.symbolic.indexing import lower_bound

NOISE = 1e-8  # an entry below this share of the largest beside its row's diagonal tells nothing
MISMATCH = 1e-9  # of that largest entry. The test of symmetry has the last word on smaller ones
WIDEST = 1e100  # beyond it, the factors could take a solve out of range


class RowFactors:
    def __init__(self, rows: Rows, mismatch: float = MISMATCH) -> None:
        self._rows, self._mismatch, self._start = rows, mismatch, 0

    def find(self, values: Floats, is_hermitian: bool) -> Floats | None:
        """Each rank first looks at its own rows. Dirichlet rows may have kept their columns."""
        rows, team, factors = self._rows, self._rows.team, np.zeros(len(self._rows), values.dtype)
        conflict = _walk(rows.graph, values, rows.halo.first, self._start, is_hermitian, self._mismatch, factors)
        self._start = max(conflict, 0)
        if team.any(conflict != NONE):
            return None
        if team.size > 1:
            values, graph, whole = (
                team.gather(values),
                rows.whole_graph,
                np.zeros(rows.n * (team.rank == 0), values.dtype),
            )
            if team.any(graph is not None and _walk(graph, values, 0, 0, is_hermitian, self._mismatch, whole) != NONE):
                return None
            team.deal(whole, factors)
        return factors


@kernel
def _walk(
    graph: Graph, values: Floats, first: int, start: int, is_hermitian: bool, mismatch: float, factors: Floats
) -> int:
    """Returns a row that no factor suits, or NONE. `first` is the column of the first row's diagonal entry."""
    (indptr, indices), n, head, end = graph, len(factors), 0, 0
    queue = scratch(n, np.int32)
    for step in range(n):
        root = (start + step) % n
        if factors[root] == 0:
            diagonal = _entry(graph, values, root, first + root)
            factors[root], queue[end], end = diagonal / abs(diagonal) if diagonal != 0 else 1, root, end + 1
        while head < end:
            i, head = as_int64(queue[head]), head + 1
            largest = _largest_coupling(graph, values, i, first)
            for at in range(indptr[i], indptr[i + 1]):
                j = indices[at] - first
                if j == i or not 0 <= j < n or not abs(values[at]) > NOISE * largest:
                    continue
                mirror, own = _entry(graph, values, j, first + i), values[at] / factors[i]
                own = own.conjugate() if is_hermitian else own
                if mirror == 0:
                    if _largest_coupling(graph, values, j, first) > 0:
                        return i
                elif factors[j] == 0:
                    ratio = mirror / own
                    factors[j] = factors[i] if abs(ratio - factors[i]) < 1e-13 * abs(ratio) else ratio
                    queue[end], end = j, end + 1
                    if not 1 / WIDEST < abs(ratio) < WIDEST:
                        return i
                elif not abs(mirror / factors[j] - own) * abs(factors[i]) <= mismatch * largest:
                    return i
    return NONE


@inlined
def _entry(graph: Graph, values: Floats, row: int, column: int) -> complex:
    return values[lower_bound(graph.indices, graph.indptr[row], graph.indptr[row + 1], column)]


@inlined
def _largest_coupling(graph: Graph, values: Floats, row: int, first: int) -> float:
    largest = 0.0
    for at in range(graph.indptr[row], graph.indptr[row + 1]):
        largest = max(largest, abs(values[at]) if graph.indices[at] != first + row else 0.0)
    return largest
