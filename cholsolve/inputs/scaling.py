"""Scaling an indefinite matrix so that every row sums to about 1, whatever its units and penalties.

Pivots can only be called large or small on such a matrix. Its diagonal does not give the scale, as a definite one's
does, so we balance the rows by the iteration of Sinkhorn and Knopp, in the symmetric form of Knight, Ruiz and Ucar
(2014). Each sweep takes O(nnz) time.
"""

import numpy as np
import scipy.sparse as sp

from cholsolve.records import Floats, Graph, Ints
from cholsolve.runtime.jit import kernel

MOST_SWEEPS = 5  # where no exact balance exists, more would push the scales apart without end
MOST_ITERATIONS = 60
WORTH_CHANGING = 0.5  # in bits per row
BALANCED = 1.3  # the ratio within which all row sums are close enough to 1


def equilibrate(graph: Graph, diagonal: Ints, values: Floats) -> Floats:
    """Powers of two s for which the rows of diag(s) A diag(s) sum to about 1. A row of zeros gets 1.

    A few sweeps only refine their start. The diagonal is a good one unless the unknowns have wildly different units.
    Of two scalings that keep all entries below 1, the one with the larger product has the larger pivots.
    """
    sizes = abs(values)
    logs, is_balanced = _balanced(graph, sizes, 1 / row_roots(graph, sizes[diagonal], sizes))
    if not is_balanced:
        others = _balanced(graph, sizes, _least_squares_scale(graph, sizes))[0]
        logs = others if np.mean(others - logs) > WORTH_CHANGING else logs
    return np.exp2(np.rint(logs))


def _balanced(graph: Graph, sizes: Floats, scale: Floats) -> tuple[Floats, bool]:
    """The binary logarithms of the scale after some sweeps, and whether it had settled."""
    sums = np.empty(len(scale))
    for _ in range(MOST_SWEEPS):
        _sum_rows(graph, sizes, scale, sums)
        sums[sums == 0] = 1
        scale /= np.sqrt(sums)
        if sums.max(initial=1) < BALANCED and sums.min(initial=1) > 1 / BALANCED:
            return np.log2(scale), True
    return np.log2(scale), False


def _least_squares_scale(graph: Graph, sizes: Floats) -> Floats:
    """Brings the logarithms of the nonzeros nearest to 0 (Curtis and Reid, 1972), which no change of units affects."""
    from scipy.sparse.linalg import cg

    n = len(graph.indptr) - 1
    pattern = sp.csr_array(((sizes > 0).astype(float), graph.indices, graph.indptr), shape=(n, n))
    degree = np.maximum(pattern @ np.ones(n), 1)
    logs = np.add.reduceat(np.log2(np.where(sizes > 0, sizes, 1)), graph.indptr[:-1])
    normal = pattern + sp.diags_array(degree * (1 + 1e-6))  # on a bipartite graph it would be singular
    return np.exp2(cg(normal, -logs, rtol=1e-4, maxiter=MOST_ITERATIONS, M=sp.diags_array(1 / degree))[0])


def row_roots(graph: Graph, diagonal: Floats, sizes: Floats) -> Floats:
    """For each row the r_i with |a_ij| about r_i r_j at most, from the absolute values. If A is definite, sqrt(a_ii).

    A row whose diagonal is small, such as a constraint, takes its size from its couplings to those with larger ones.
    """
    own = np.sqrt(diagonal)
    roots = own.copy()
    _raise_roots(graph, sizes, own, roots)
    return roots


@kernel
def _raise_roots(graph: Graph, sizes: Floats, own: Floats, roots: Floats) -> None:
    for i in range(len(own)):
        largest = 0.0
        for at in range(graph.indptr[i], graph.indptr[i + 1]):
            other, largest = own[graph.indices[at]], max(largest, sizes[at])
            if other > own[i] and sizes[at] > roots[i] * other:
                roots[i] = sizes[at] / other
        if roots[i] == 0:
            roots[i] = np.sqrt(largest) if largest > 0 else 1.0


@kernel
def _sum_rows(graph: Graph, sizes: Floats, scale: Floats, sums: Floats) -> None:
    for i in range(len(sums)):
        total = 0.0
        for at in range(np.uint64(graph.indptr[i]), np.uint64(graph.indptr[i + 1])):
            total += sizes[at] * scale[np.uint64(graph.indices[at])]
        sums[i] = total * scale[i]
