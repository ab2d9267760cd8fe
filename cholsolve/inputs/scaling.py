"""The size of each row of a matrix, for tests that should not depend on its units."""

import numpy as np

from cholsolve.ranks.halo import Halo
from cholsolve.records import Floats, Graph
from cholsolve.runtime.jit import kernel


def row_roots(graph: Graph, diagonal: Floats, values: Floats, halo: Halo) -> Floats:
    """For each row the r_i with |a_ij| about r_i r_j at most, given |a_ii|. If A is definite, sqrt(a_ii).

    A row whose diagonal is small, such as a constraint, takes its size from its couplings to those with larger ones.
    """
    roots = np.sqrt(diagonal)
    _raise_roots(graph, abs(values) if values.dtype.kind == "c" else values, halo.widened(roots.copy()), roots)
    return roots


@kernel
def _raise_roots(graph: Graph, values: Floats, of_diagonals: Floats, roots: Floats) -> None:
    for i in range(len(roots)):
        own, largest = roots[i], 0.0
        for at in range(graph.indptr[i], graph.indptr[i + 1]):
            other, size = of_diagonals[graph.indices[at]], abs(values[at])
            largest = max(largest, size)
            if other > own and size > roots[i] * other:
                roots[i] = size / other
        if roots[i] == 0:
            roots[i] = np.sqrt(largest) if largest > 0 else 1.0
