"""RLB and its solves in scalar code, for power grids, chains and other factors with very short columns."""

import numpy as np

from cholsolve.kernels.blas import clear
from cholsolve.kernels.jit import lean_kernel
from cholsolve.numeric.method import Progress
from cholsolve.numeric.panel import check_pivot
from cholsolve.numeric.solve import BACKWARD, BOTH, FORWARD, Solver, Triangle
from cholsolve.numeric.team import new_board
from cholsolve.records import Floats, Ints, Numbers, Plan, Table, Thin

ONE = np.uint64(1)


class ThinRlb:
    workspace_bytes = 0

    def __init__(self, plan: Plan, thin: Thin) -> None:
        self._pattern = (plan.diagonal, plan.sources, thin.columns, thin.places, thin.targets)

    def run(self, numbers: Numbers, progress: Progress | None) -> Ints:
        board = new_board()
        _factor(board, self._pattern, numbers)
        return board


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
def _factor(board: Ints, pattern: tuple[Ints, Ints, Table, Ints, Ints], numbers: Numbers) -> None:
    diagonal, sources, columns, places, targets = pattern
    storage, done = numbers.storage, np.uint64(0)
    clear(storage, 0, len(storage))
    for entry in range(len(places)):
        value = numbers.values[np.uint64(sources[entry])]
        numbers.entries[entry] = storage[places[entry]] = value.conjugate() if numbers.conjugate else value
    for column in columns:
        index, top, end = column.index, np.uint64(column.offset), np.uint64(column.end)
        pivot = storage[top].real + numbers.shift
        inverse, root = 1 / pivot, np.sqrt(pivot)  # the updates need not wait for the root
        for j in range(top + ONE, end):
            multiplier = storage[j].conjugate() * inverse
            for i in range(j, end):
                storage[targets[done]] -= storage[i] * multiplier
                done += ONE
            storage[j] *= root * inverse
        storage[top], numbers.reciprocals[index] = root, root * inverse
        check_pivot(board, numbers, index, diagonal[index])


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
