"""The size of each row of a matrix, for tests that should not depend on its units."""

import numpy as np

from cholsolve.ranks.halo import Halo
from cholsolve.records import Floats, Graph
from cholsolve.runtime.jit import kernel


def row_roots(graph: Graph, diagonal: Floats, sizes: Floats, halo: Halo) -> Floats:
    """For each row the r_i with |a_ij| about r_i r_j at most, from the absolute values. If A is definite, sqrt(a_ii).

    A row whose diagonal is small, such as a constraint, takes its size from its couplings to those with larger ones.
    """
    roots = np.sqrt(diagonal)
    _raise_roots(graph, sizes, halo.widened(roots.copy()), roots)
    return roots


@kernel
def _raise_roots(graph: Graph, sizes: Floats, of_diagonals: Floats, roots: Floats) -> None:
    for i in range(len(roots)):
        own, largest = roots[i], 0.0
        for at in range(graph.indptr[i], graph.indptr[i + 1]):
            other, largest = of_diagonals[graph.indices[at]], max(largest, sizes[at])
            if other > own and sizes[at] > roots[i] * other:
                roots[i] = sizes[at] / other
        if roots[i] == 0:
            roots[i] = np.sqrt(largest) if largest > 0 else 1.0
