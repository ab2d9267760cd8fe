"""Telling a symmetric matrix whose rows were negated or scaled from one that is truly unsymmetric."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import Remedy
from cholsolve.records import Floats, Ints
from cholsolve.runtime.libraries import prepare_import

NOISE = 1e-10  # of the largest coupling in a row
FEW = 0.1  # of the pairs
DRIFT = 2  # how much wider than its other signs of scaling a matrix's row scales may range


class Couplings(NamedTuple):
    """Entries off the diagonal of a symmetric pattern, by rows."""

    rows: Ints
    columns: Ints
    values: Floats
    mirrors: Floats  # what each value would be in a symmetric matrix


def cause_of_asymmetry(couplings: Couplings, diagonal: Floats, tolerance: float) -> Remedy:
    rows, columns, values, mirrors = couplings
    np.maximum.at(largest := np.zeros(len(diagonal)), rows, abs(values))
    matters = (abs(values) > NOISE * largest[rows]) | (abs(mirrors) > NOISE * largest[columns])
    rows, columns, values, mirrors = couplings = Couplings(*(each[matters] for each in couplings))
    if (scales := _symmetrizing_scales(couplings, len(diagonal), tolerance)) is not None:
        logs, is_negated = scales
        if np.ptp(logs) <= tolerance and is_negated.any():
            return _negated_rows(is_negated)
        # Scales can undo uniform convection too. Those grow steadily along the flow, and the diagonal does not.
        steps, sizes = logs[columns] - logs[rows], np.log(abs(diagonal[diagonal != 0]))
        if len(steps) and np.ptp(logs) <= DRIFT * (abs(steps).max() + (np.ptp(sizes) if len(sizes) else 0)):
            at = abs(steps).argmax()
            return _scaled_rows(rows[at], columns[at], (values[at] / mirrors[at]).real)
    differing = np.count_nonzero(abs(values - mirrors) > tolerance * np.maximum(abs(values), abs(mirrors))) // 2
    count = f"{differing} of its {len(values) // 2} pairs of entries differ"
    if differing <= FEW * len(values) / 2:
        return Remedy(f"Only {count}: fix their assembly, so that a row and its column change alike")
    return Remedy(f"It is truly unsymmetric, as with convection: {count}")


def _negated_rows(is_negated: Floats) -> Remedy:
    fewer = np.flatnonzero(is_negated if 2 * is_negated.sum() <= len(is_negated) else ~is_negated)
    listed = ", ".join(map(str, fewer[:3])) + (f" and {len(fewer) - 3} more" if len(fewer) > 3 else "")
    return Remedy(
        f"Only the signs of whole rows differ: negate row{'s' * (len(fewer) > 1)} {listed}, "
        "in the matrix and in the right-hand side"
    )


def _scaled_rows(row: int, other: int, ratio: float) -> Remedy:
    return Remedy(
        f"It is a symmetric matrix with scaled rows: row {row} has {ratio:.6g} times the scale of row {other}. "
        "Undo that, in the matrix and in the right-hand side, as by not dividing equations by volumes or masses"
    )


def _symmetrizing_scales(couplings: Couplings, n: int, tolerance: float) -> tuple[Floats, Floats] | None:
    """The logarithms and signs of real d with d_i a_ij = d_j a_ji, if there are any. A spanning forest fixes them."""
    rows, columns, values, mirrors = couplings
    if not (len(values) and values.all() and mirrors.all()):
        return None
    steps = np.log(values.astype(complex)) - np.log(mirrors.astype(complex))  # from d_i to d_j
    parent = _spanning_forest(rows, columns, n)
    logs, is_tree = np.zeros(n, complex), parent[columns] == rows
    logs[columns[is_tree]] = steps[is_tree]
    while (parent != parent[parent]).any():  # each pass doubles the length of the paths that are summed
        logs, parent = logs + logs[parent], parent[parent]
    misfits = logs[rows] + steps - logs[columns]
    if max(abs(misfits.real).max(), abs(np.sin(misfits.imag / 2)).max(), abs(np.sin(steps.imag)).max()) > tolerance:
        return None
    return logs.real, np.cos(logs.imag) < 0


def _spanning_forest(rows: Ints, columns: Ints, n: int) -> Ints:
    """Each vertex's parent. A root is its own."""
    prepare_import("scipy.sparse.csgraph")
    from scipy.sparse.csgraph import connected_components, dijkstra

    graph = sp.csr_array((np.ones(len(rows)), (rows.astype(np.int32), columns.astype(np.int32))), (n, n))
    roots = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
    parent = dijkstra(graph, indices=roots, return_predecessors=True, min_only=True)[1]
    return np.where(parent < 0, np.arange(n), parent)
