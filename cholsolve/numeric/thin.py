"""RLB and its solves in scalar code, for power grids, chains and other factors with very short columns."""

import numpy as np

from cholsolve.kernels.blas import clear
from cholsolve.kernels.jit import inlined, lean_kernel
from cholsolve.numeric.method import Progress
from cholsolve.numeric.panel import check_pivot
from cholsolve.numeric.solve import BACKWARD, FORWARD, Solver, Triangle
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
        self._factor = (thin.columns, thin.rows, triangle.place, triangle.storage, triangle.reciprocals)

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
        numbers.entries[entry] = storage[np.uint64(places[entry])] = value.conjugate() if numbers.conjugate else value
    for index in range(len(columns)):
        top, end = np.uint64(columns[index].offset), np.uint64(columns[index].offset + columns[index].height)
        pivot = storage[top].real + numbers.shift
        inverse, root = 1 / pivot, np.sqrt(pivot)  # the updates need not wait for the root
        for j in range(top + ONE, end):
            multiplier = storage[j].conjugate() * inverse
            for i in range(j, end):
                storage[np.uint64(targets[done])] -= storage[i] * multiplier
                done += ONE
            storage[j] *= root * inverse
        storage[top], numbers.reciprocals[index] = root, root * inverse
        check_pivot(board, numbers, index, diagonal[index])


@lean_kernel
def _solve(factor: tuple[Table, Ints, Ints, Floats, Floats], b: Floats, x: Floats, work: Floats, halves: int) -> None:
    columns, rows, place, storage, reciprocals = factor
    n = len(place)
    for j in range(n):
        work[np.uint64(place[j] if halves & FORWARD else j)] = b[j]
    for j in range(n if halves & FORWARD else 0):
        work[j] = unknown = work[j] * reciprocals[j]
        for i in range(1, columns[j].height):
            work[_row(columns, rows, j, i)] -= storage[np.uint64(columns[j].offset + i)] * unknown
    for j in range(n - 1 if halves & BACKWARD else -1, -1, -1):
        unknown = work[j]
        for i in range(columns[j].height - 1, 0, -1):
            unknown -= storage[np.uint64(columns[j].offset + i)].conjugate() * work[_row(columns, rows, j, i)]
        work[j] = unknown * reciprocals[j]
    for j in range(n):
        x[j] = work[np.uint64(place[j] if halves & BACKWARD else j)]


@inlined
def _row(columns: Table, rows: Ints, j: int, i: int) -> np.uint64:
    return np.uint64(rows[np.uint64(columns[j].row_start + i)])
