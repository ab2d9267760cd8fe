"""The lower triangle of the permuted matrix, and where the caller's entries fall in it."""

import numpy as np

from cholsolve.kernels.jit import kernel, lean_kernel
from cholsolve.records import NONE, Graph, Ints, Plan
from cholsolve.symbolic.indexing import lower_bound, owners


@kernel
def lower_triangle(graph: Graph, perm: Ints, inverse: Ints) -> Graph:
    """The sorted rows of each column, the diagonal first."""
    n = len(perm)
    end = np.zeros(n + 2, np.int64)
    for column in range(n):
        count = 1
        for at in range(graph.indptr[perm[column]], graph.indptr[perm[column] + 1]):
            count += inverse[graph.indices[at]] > column
        end[column + 2] = end[column + 1] + count
    rows = np.empty(end[n + 1], np.int32)
    for row in range(n):
        rows[end[row + 1]] = row
        end[row + 1] += 1
        for at in range(graph.indptr[perm[row]], graph.indptr[perm[row] + 1]):
            column = inverse[graph.indices[at]]
            if column < row:
                rows[end[column + 1]] = row
                end[column + 1] += 1
    return Graph(end[: n + 1], rows)


def lower_triangle_of(plan: Plan) -> Graph:
    """The same lists, recovered from a plan, so that an analysis need not keep them."""
    panels = plan.panels
    panel = owners(panels["end_entry"] - panels["first_entry"])
    return Graph(plan.diagonal, plan.rows[panels["row_start"][panel] + plan.places % panels["stride"][panel]])


@lean_kernel
def find_slots(lower: Graph, inverse: Ints, rows: Ints, columns: Ints, slots: Ints) -> None:
    """A slot is 2k for an entry that is the lower triangle's k-th, 2k + 1 for its mirror image, or else NONE."""
    for entry in range(len(rows)):
        i, j = inverse[rows[entry]], inverse[columns[entry]]
        row, column = max(i, j), min(i, j)
        end = lower.indptr[column + 1]
        at = lower_bound(lower.indices, lower.indptr[column], end, row)
        slots[entry] = 2 * at + (i < j) if at < end and lower.indices[at] == row else NONE
