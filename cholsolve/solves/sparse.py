"""Solves for sparse right-hand sides, in time and memory that follow the nonzeros reached (Gilbert and Peierls, 1988).

The solve with L reaches only the panels on the paths from b's nonzeros to the roots. The solve with L^H then fills the
whole of those trees, which are the connected components of A. Each tree's panels and columns are consecutive.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cholsolve.kernels.blas import clear
from cholsolve.kernels.routines import SolveRoutines, solve_routines, sweep_panel
from cholsolve.records import DEFINITE, NONE, SLACK, Flags, Floats, Graph, Ints
from cholsolve.runtime.jit import as_int64, kernel
from cholsolve.runtime.jobs import results_of
from cholsolve.runtime.machine import fits_in_memory, readable_size
from cholsolve.solves.sweeps import TriangularFactor
from cholsolve.solves.triangular import FEW
from cholsolve.symbolic.indexing import offsets, owners

STRIPE = 64  # columns that are made dense at a time


class Reach(NamedTuple):
    """Some right-hand sides, and the trees that they reach."""

    b: Graph  # each column's rows, in the order of elimination
    values: Floats
    panel: Ints  # of each of those rows
    trees: Graph  # for each column
    first_panel: Ints  # of each tree, and the end
    first_column: Ints


class Solution(NamedTuple):
    """A CSC matrix. Without `indices`, it is dense."""

    indptr: Ints
    indices: Ints
    data: Floats


def solve_reached(factor: TriangularFactor, perm: Ints, b: sp.csc_array, is_sparse: bool, threads: int) -> Floats:
    (n, count), dtype, reach = b.shape, factor.storage.dtype, _reach_of(factor, b)
    if is_sparse:
        indptr = offsets(np.diff(reach.first_column)[reach.trees.indices])[reach.trees.indptr]
        if not fits_in_memory(size := int(indptr[-1]) * (dtype.itemsize + 8)):
            raise MemoryError(f"the sparse solution needs {readable_size(size)}: solve for fewer columns at a time")
        x = Solution(indptr, np.empty(indptr[-1], np.int32), np.empty(indptr[-1], dtype))
    else:
        x = Solution(n * np.arange(count + 1), np.empty(0, np.int32), np.zeros(n * count, dtype))
    routines = solve_routines(dtype, 1 if count <= FEW else count, DEFINITE)
    blocks = -(-count // routines.breadth)
    cuts = np.unique(np.minimum(np.arange(threads + 1) * blocks // threads * routines.breadth, count)).tolist()
    results_of([partial(_solve_columns, factor, routines, reach, perm, x, span) for span in pairwise(cuts)], threads)
    if not is_sparse:
        return x.data.reshape(count, n).T
    result = sp.csc_array((x.data, x.indices, x.indptr.astype(np.int32) if len(x.data) < 2**31 else x.indptr), b.shape)
    result.sort_indices()
    result.eliminate_zeros()
    return result


def in_stripes(solve: Callable[[Floats], Floats], b: sp.csc_array) -> sp.csc_array:
    """A sparse solution by dense solves, which saves memory but no time."""
    starts = range(0, max(b.shape[1], 1), STRIPE)
    return sp.csc_array(sp.hstack([sp.csc_array(solve(b[:, k : k + STRIPE].toarray())) for k in starts], "csc"))


def _reach_of(factor: TriangularFactor, b: sp.csc_array) -> Reach:
    panels, rows = factor.panels, factor.place[b.indices]
    first_panel = np.append(0, np.flatnonzero(panels["parent"] == NONE) + 1)
    first_column = np.append(panels["first_column"], b.shape[0])[first_panel].astype(np.int64)
    panel, tree = (starts.searchsorted(rows, "right") - 1 for starts in (panels["first_column"], first_column))
    pairs = np.unique(owners(np.diff(b.indptr)) * np.int64(len(first_panel)) + tree)
    trees = Graph(pairs.searchsorted(np.arange(b.shape[1] + 1) * len(first_panel)), pairs % len(first_panel))
    values = b.data.astype(factor.storage.dtype)
    return Reach(Graph(b.indptr.astype(np.int64), rows), values, panel, trees, first_panel, first_column)


def _solve_columns(
    factor: TriangularFactor, routines: SolveRoutines, reach: Reach, perm: Ints, x: Solution, span: tuple[int, int]
) -> None:
    dtype, tallest = factor.storage.dtype, int(factor.panels["height"].max(initial=0))
    work, scratch = np.zeros(len(perm) * routines.breadth + SLACK, dtype), np.zeros(tallest + 2 * SLACK, dtype)
    is_reached = np.zeros(len(factor.panels), bool)
    for first in range(*span, routines.breadth * STRIPE):  # Ctrl-C gets a turn between these
        columns = first, min(first + routines.breadth * STRIPE, span[1])
        _solve_blocks(factor, routines, reach, perm, x, columns, (work, scratch), is_reached)


@kernel
def _solve_blocks(
    factor: TriangularFactor,
    routines: SolveRoutines,
    reach: Reach,
    perm: Ints,
    x: Solution,
    columns: tuple[int, int],
    room: tuple[Floats, Floats],
    is_reached: Flags,
) -> None:
    """The work vector and `is_reached` start as zeros, and each block of columns leaves them so."""
    work, scratch = room
    breadth = routines.breadth
    arrays = (factor.storage, factor.reciprocals, factor.subtrees.rows)
    for first in range(columns[0], columns[1], breadth):
        end = min(first + breadth, columns[1])
        for column in range(first, end):
            for at in range(reach.b.indptr[column], reach.b.indptr[column + 1]):
                work[reach.b.indices[at] * breadth + column - first] = reach.values[at]
                panel = reach.panel[at]
                while panel != NONE and not is_reached[panel]:
                    is_reached[panel], panel = True, factor.panels[panel].parent
        trees = reach.trees.indices[reach.trees.indptr[first] : reach.trees.indptr[end]]
        for tree in trees:
            low, high = reach.first_panel[tree], reach.first_panel[tree + 1]
            for step in range(2 * (high - low) * is_reached[high - 1]):  # once, though several columns list it
                backward = step >= high - low
                panel = 2 * high - low - 1 - step if backward else low + step
                if backward or is_reached[panel]:
                    sweep_panel(routines, backward, factor.panels[panel], arrays, work, scratch, as_int64(NONE))
                is_reached[panel] = False
        for column in range(first, end):
            at = x.indptr[column]
            for tree in reach.trees.indices[reach.trees.indptr[column] : reach.trees.indptr[column + 1]]:
                for row in range(reach.first_column[tree], reach.first_column[tree + 1]):
                    if len(x.indices):
                        x.indices[at], x.data[at], at = perm[row], work[row * breadth + column - first], at + 1
                    else:
                        x.data[at + perm[row]] = work[row * breadth + column - first]
        for k in range(len(trees)):
            low, high = reach.first_column[trees[k]], reach.first_column[trees[k] + 1]
            if k == 0 or trees[k] != trees[k - 1]:
                clear(work, low * breadth, (high - low) * breadth)
