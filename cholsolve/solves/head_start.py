"""The forward solve, run by the factorization's own threads while the panels are still in their caches.

Each subtree of the solves counts down the rows of its panels that are not finished, and the children that are not
swept. The thread that brings a count to zero sweeps that subtree, so nobody waits. The sweeps are those of a plain
solve, and so are the bits.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from cholsolve.kernels.routines import ABSENT, SolveRoutines
from cholsolve.records import NONE, SUBTREE, Dtype, Floats, Ints, Layout, Operands, Record, Subtrees, Table
from cholsolve.runtime.atomics import atomic_add
from cholsolve.runtime.jit import as_int64, inlined, subroutine
from cholsolve.runtime.threads import KERNELS_OWN
from cholsolve.solves.sweeps import FORWARD, TriangularFactor, collect_children, sweep_panels
from cholsolve.symbolic.indexing import owners


class Countdown(NamedTuple):
    subtree_of: Ints  # per panel
    counts: Ints  # per subtree


class HeadStart(NamedTuple):
    """One right-hand side on its way through L. Without one, the arrays are empty."""

    subtrees: Subtrees
    countdown: Countdown
    swept: Ints  # the counters of a solve
    routines: SolveRoutines
    work: Floats
    tallest: int  # the room that a sweep needs


def countdown_for(panels: Table, cut: Subtrees) -> Countdown:
    subtrees, subtree_of = cut.subtrees, np.empty(len(panels), np.int32)
    subtree_of[cut.panels] = owners(subtrees["end"] - subtrees["first"])
    children = np.bincount(subtrees["parent"] + 1, minlength=len(subtrees) + 1)[1:]
    return Countdown(subtree_of, children + np.bincount(subtree_of, panels["height"]).astype(np.int64))


@cache
def no_head_start(dtype: Dtype) -> HeadStart:
    indices, counters = np.empty(0, np.int32), np.empty(0, np.int64)
    subtrees = Subtrees(np.empty(0, SUBTREE), indices, indices, indices)
    routines = SolveRoutines(ABSENT, ABSENT, 1, ABSENT)
    return HeadStart(subtrees, Countdown(indices, counters), counters, routines, np.empty(0, dtype), 0)


@inlined
def sweep_finished(start: HeadStart, layout: Layout, operands: Operands, task: Record, scratch: Floats) -> None:
    """Count the rows that a task has finished, and sweep the subtrees that lacked only those."""
    subtree_of, rows = start.countdown.subtree_of, 0
    for index in range(task.first_panel, task.end_panel if len(subtree_of) else 0):
        rows += min(task.end_row, layout.panels[index].height) - task.first_row
        if index + 1 == task.end_panel or subtree_of[index + 1] != subtree_of[index]:
            _count_down(start, layout, operands, as_int64(subtree_of[index]), rows, scratch)
            rows = 0


@subroutine
def _count_down(start: HeadStart, layout: Layout, operands: Operands, index: int, done: int, scratch: Floats) -> None:
    cut, unused = start.subtrees, start.countdown.subtree_of
    factor = TriangularFactor(layout.panels, cut, unused, operands.storage, operands.reciprocals, operands.pivoting, ())
    while index != NONE:
        if atomic_add(start.countdown.counts, index, -done) != done:
            return
        collect_children(start.swept, factor, as_int64(1), start.work, cut.subtrees[index])
        sweep_panels(factor, start.routines, start.work, scratch, cut.subtrees[index], as_int64(FORWARD))
        atomic_add(start.swept, KERNELS_OWN + index, 1)
        index, done = as_int64(cut.subtrees[index].parent), 1
