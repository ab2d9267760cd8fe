"""RLB in scalar code, for power grids, chains and other factors with very short columns."""

import numpy as np

from cholsolve.kernels.blas import clear
from cholsolve.numeric.method import Progress
from cholsolve.numeric.panel import check_pivot
from cholsolve.records import Ints, Layout, Numbers, Table, Thin
from cholsolve.runtime.jit import lean_kernel
from cholsolve.runtime.threads import new_board

ONE = np.uint64(1)


class ThinRlb:
    workspace_bytes = 0

    def __init__(self, layout: Layout, thin: Thin) -> None:
        self._pattern = (layout.diagonal, layout.sources, thin.columns, thin.places, thin.targets)

    def run(self, numbers: Numbers, progress: Progress | None) -> Ints:
        board = new_board()
        _factor(board, self._pattern, numbers)
        return board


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
