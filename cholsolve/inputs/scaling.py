"""Scaling an indefinite matrix so that every row sums to about 1, whatever its units and penalties.

Pivots can only be called large or small on such a matrix. Its diagonal does not give the scale, as a definite one's
does, so we balance the rows by the iteration of Sinkhorn and Knopp, in the symmetric form of Knight, Ruiz and Ucar
(2014). Each sweep takes O(nnz) time.
"""

import numpy as np

from cholsolve.inputs.rows import Rows
from cholsolve.ranks.halo import Halo
from cholsolve.records import Floats, Graph
from cholsolve.runtime.jit import kernel

MOST_SWEEPS = 5  # where no exact balance exists, more would push the scales apart without end
MOST_ITERATIONS = 60
WORTH_CHANGING = 0.5  # in bits per row
BALANCED = 1.3  # the ratio within which all row sums are close enough to 1


def equilibrate(rows: Rows, values: Floats) -> Floats:
    """Powers of two s for which the rows of diag(s) A diag(s) sum to about 1. A row of zeros gets 1.

    A few sweeps only refine their start. The diagonal is a good one unless the unknowns have wildly different units.
    Of two scalings that keep all entries below 1, the one with the larger product has the larger pivots.
    """
    sizes = abs(values)
    logs, is_balanced = _balanced(rows, sizes, 1 / row_roots(rows.graph, sizes[rows.diagonal], sizes, rows.halo))
    if not is_balanced:
        others = _balanced(rows, sizes, _least_squares_scale(rows, sizes))[0]
        logs = others if rows.team.sum((others - logs).sum()) > WORTH_CHANGING * rows.n else logs
    return np.exp2(np.rint(logs))


def _balanced(rows: Rows, sizes: Floats, scale: Floats) -> tuple[Floats, bool]:
    """The binary logarithms of the scale after some sweeps, and whether it had settled."""
    matrix = rows.as_csr(sizes)
    for _ in range(MOST_SWEEPS):
        sums = scale * (matrix @ rows.halo.widened(scale))
        sums[sums == 0] = 1
        scale /= np.sqrt(sums)
        if not rows.team.any(sums.max(initial=1) >= BALANCED or sums.min(initial=1) <= 1 / BALANCED):
            return np.log2(scale), True
    return np.log2(scale), False


def _least_squares_scale(rows: Rows, sizes: Floats) -> Floats:
    """Brings the logarithms of the nonzeros nearest to 0 (Curtis and Reid, 1972), which no change of units affects.

    It solves the normal equations by conjugate gradients. On a bipartite graph they would be singular.
    """
    pattern, total = rows.as_csr((sizes > 0).astype(float)), rows.team.sum
    degree = np.maximum(pattern @ np.ones(pattern.shape[1]), 1) * (1 + 1e-6)
    residual = -(rows.as_csr(np.log2(np.where(sizes > 0, sizes, 1))) @ np.ones(pattern.shape[1]))
    logs, direction = np.zeros(len(rows)), residual / degree
    energy = first_energy = total((residual * direction).sum())
    for _ in range(MOST_ITERATIONS):
        if energy <= 1e-8 * first_energy:
            break
        product = pattern @ rows.halo.widened(direction) + degree * direction
        step = energy / total((direction * product).sum())
        logs, residual = logs + step * direction, residual - step * product
        old, energy = energy, total((residual**2 / degree).sum())
        direction = residual / degree + energy / old * direction
    return np.exp2(logs)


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
