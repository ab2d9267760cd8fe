"""Solves with one right-hand side in scalar code, for factors with very short columns."""

import numpy as np

from cholsolve.records import Floats, Ints, Table, Thin
from cholsolve.runtime.jit import lean_kernel
from cholsolve.solves.triangular import BACKWARD, BOTH, FORWARD, Solver, Triangle


class ThinSolver(Solver):
    def __init__(self, triangle: Triangle, thin: Thin, threads: int) -> None:
        super().__init__(triangle, threads)
        self._factor = (thin.links, triangle.place, triangle.storage, triangle.reciprocals)

    def solve(self, b: Floats, x: Floats, halves: int) -> None:
        if b.ndim == 1:
            work = self._borrow(1)
            _solve(self._factor, b, x, work, halves)
            self._spare.append(work)
        else:
            super().solve(b, x, halves)


@lean_kernel
def _solve(factor: tuple[Table, Ints, Floats, Floats], b: Floats, x: Floats, work: Floats, halves: int) -> None:
    """With L's columns scaled to a unit diagonal, each sweep is one flat loop."""
    links, place, storage, reciprocals = factor
    for j in range(len(place)):
        work[np.uint64(place[j] if halves & FORWARD else j)] = b[j]
    if halves & FORWARD:
        for link in links:  # in any other order, the product could underflow beside a penalty
            work[link.row] -= storage[link.offset] * (reciprocals[link.column].real * work[link.column])
    for _ in range(2 if halves == BOTH else 1):
        for j in range(len(place)):
            work[j] *= reciprocals[j].real
    if halves & BACKWARD:
        for step in range(len(links)):
            link = links[np.uint64(len(links) - 1 - step)]
            work[link.column] -= storage[link.offset].conjugate() * reciprocals[link.column].real * work[link.row]
    for j in range(len(place)):
        x[j] = work[np.uint64(place[j] if halves & BACKWARD else j)]
