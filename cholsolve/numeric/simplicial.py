"""RLB in scalar code, for power grids, chains and other factors with very short columns."""

import numpy as np

from cholsolve.kernels.blas import clear
from cholsolve.numeric.method import Progress
from cholsolve.numeric.panel import check_pivot
from cholsolve.records import Ints, Layout, Operands, SimplicialProgram, Table
from cholsolve.runtime.jit import kernel
from cholsolve.runtime.threads import new_counters

ONE = np.uint64(1)


class SimplicialRlb:
    workspace_bytes = 0

    def __init__(self, layout: Layout, simplicial: SimplicialProgram) -> None:
        self._pattern = (layout.diagonal, layout.sources, simplicial.columns, simplicial.places, simplicial.targets)

    def run(self, operands: Operands, progress: Progress | None) -> Ints:
        counters = new_counters()
        _factor(counters, self._pattern, operands)
        return counters


@kernel
def _factor(counters: Ints, pattern: tuple[Ints, Ints, Table, Ints, Ints], operands: Operands) -> None:
    diagonal, sources, columns, places, targets = pattern
    storage, done = operands.storage, np.uint64(0)
    clear(storage, 0, len(storage))
    for entry in range(len(places)):
        value = operands.values[np.uint64(sources[entry])]
        operands.entries[entry] = storage[places[entry]] = value.conjugate() if operands.conjugate else value
    for column in columns:
        index, top, end = column.index, np.uint64(column.offset), np.uint64(column.end)
        pivot = storage[top].real + operands.shift
        inverse, root = 1 / pivot, np.sqrt(pivot)  # the updates need not wait for the root
        for j in range(top + ONE, end):
            multiplier = storage[j].conjugate() * inverse
            for i in range(j, end):
                storage[targets[done]] -= storage[i] * multiplier
                done += ONE
            storage[j] *= root * inverse
        storage[top], operands.reciprocals[index] = root, root * inverse
        check_pivot(counters, operands, index, diagonal[index])
