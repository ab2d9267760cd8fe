"""Solves entry by entry, for factors with very short columns."""

import numpy as np

from cholsolve.kernels.solve_rows import BREADTH_BYTES, scale_row, subtract_row
from cholsolve.records import DEFINITE, Floats, Ints, SimplicialProgram, Table
from cholsolve.runtime.jit import as_int64, kernel
from cholsolve.runtime.pointers import at
from cholsolve.solves.sweeps import (
    BACKWARD,
    BOTH,
    CHUNK,
    FORWARD,
    RightHandSides,
    TriangularFactor,
    read_rows,
    write_rows,
)
from cholsolve.solves.triangular import FEW, TriangularSolver, in_passes

MOST_CACHED = CHUNK  # unknowns. Beyond it, threads gain more


class SimplicialSolver(TriangularSolver):
    def __init__(self, triangle: TriangularFactor, simplicial: SimplicialProgram, threads: int) -> None:
        super().__init__(triangle, threads)
        self._arrays = (simplicial.entries, triangle.place, triangle.storage, triangle.reciprocals)
        self._columns = simplicial.columns

    def solve(self, b: Floats, x: Floats, halves: int) -> None:
        if b.ndim == 1:
            work = self._borrow(1)
            _solve(self._arrays, b, x, work, halves)
            self._spare.append(work)
        elif b.shape[1] > FEW and len(b) <= MOST_CACHED:
            work = self._borrow(breadth := BREADTH_BYTES // self.dtype.itemsize)
            for vectors in in_passes(b, x, halves, lambda left: breadth):
                _solve_many(self._arrays, self._columns, vectors, breadth, work)
            self._spare.append(work)
        else:
            super().solve(b, x, halves)


@kernel
def _solve(factor: tuple[Table, Ints, Floats, Floats], b: Floats, x: Floats, work: Floats, halves: int) -> None:
    """With L's columns scaled to a unit diagonal, each sweep is one flat loop."""
    entries, place, storage, reciprocals = factor
    for j in range(len(place)):
        work[np.uint64(place[j] if halves & FORWARD else j)] = b[j]
    if halves & FORWARD:
        for entry in entries:  # in any other order, the product could underflow beside a penalty
            work[entry.row] -= storage[entry.offset] * (reciprocals[entry.column].real * work[entry.column])
    for _ in range(2 if halves == BOTH else 1):
        for j in range(len(place)):
            work[j] *= reciprocals[j].real
    if halves & BACKWARD:
        for step in range(len(entries)):
            entry = entries[np.uint64(len(entries) - 1 - step)]
            work[entry.column] -= storage[entry.offset].conjugate() * reciprocals[entry.column].real * work[entry.row]
    for j in range(len(place)):
        x[j] = work[np.uint64(place[j] if halves & BACKWARD else j)]


@kernel
def _solve_many(
    factor: tuple[Table, Ints, Floats, Floats], columns: Table, vectors: RightHandSides, breadth: int, work: Floats
) -> None:
    """The right-hand sides lie side by side, so each entry of L works on whole vectors."""
    (entries, place, storage, reciprocals), next_entry = factor, 0
    read_rows(place, breadth, vectors, work, as_int64(0))
    for step in range(len(columns) if vectors.halves & FORWARD else 0):
        column = columns[step]
        own = at(work, column.index * breadth)
        scale_row((own, at(reciprocals, column.index)), DEFINITE)
        for offset in range(as_int64(column.offset) + 1, as_int64(column.end)):
            subtract_row((at(work, entries[next_entry].row * breadth), own, at(storage, offset), as_int64(0)), DEFINITE)
            next_entry += 1
    next_entry = len(entries)
    for step in range(len(columns) if vectors.halves & BACKWARD else 0):
        column = columns[len(columns) - 1 - step]
        own = at(work, column.index * breadth)
        for offset in range(as_int64(column.end) - 1, as_int64(column.offset), -1):
            next_entry -= 1
            subtract_row((own, at(work, entries[next_entry].row * breadth), at(storage, offset), as_int64(1)), DEFINITE)
        scale_row((own, at(reciprocals, column.index)), DEFINITE)
    write_rows(place, breadth, vectors, work, as_int64(0))
