"""Solves with one right-hand side in scalar code, for factors with very short columns."""

import numpy as np

from cholsolve.records import Floats, Ints, SimplicialProgram, Table
from cholsolve.runtime.jit import kernel
from cholsolve.solves.triangular import BACKWARD, BOTH, FORWARD, TriangularFactor, TriangularSolver


class SimplicialSolver(TriangularSolver):
    def __init__(self, triangle: TriangularFactor, simplicial: SimplicialProgram, threads: int) -> None:
        super().__init__(triangle, threads)
        self._arrays = (simplicial.entries, triangle.place, triangle.storage, triangle.reciprocals)

    def solve(self, b: Floats, x: Floats, halves: int) -> None:
        if b.ndim == 1:
            work = self._borrow(1)
            _solve(self._arrays, b, x, work, halves)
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
