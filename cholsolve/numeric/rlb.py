"""Right-looking blocked Cholesky (RLB), of Karsavuran, Ng, Peyton and Peyton.

Each panel is finished by cdiv, and its updates are then subtracted straight from their targets, so there is no working
storage. The work is the flops of L, plus those of the zeros that merging stores.

With several threads, a task applies only the updates between its own panels in this way. It fetches those from earlier
tasks itself, as their sources become ready. Each part of L thus has one writer, which takes its updates in the order of
their sources.

A compressed panel is worked on in the thread's own room, and takes the updates from compressed sources last.
"""

from typing import NamedTuple

from cholsolve.kernels.routines import ABSENT, DenseRoutines
from cholsolve.numeric.low_rank import (
    apply_group,
    end_of_group,
    end_of_incoming,
    fetch_triangle,
    store_compressed,
    with_storage,
)
from cholsolve.numeric.panel import cdiv, check_pivots, load, load_slab, prefetch_loads
from cholsolve.numeric.update import apply_rows, apply_update, prefetch_incoming, rows_above, source_rows
from cholsolve.records import FETCH, FINISH, NONE, Floats, Ints, Layout, LowRank, Operands, Record, Table
from cholsolve.runtime.atomics import atomic_add, wait_until
from cholsolve.runtime.jit import as_int64, inlined, kernel, optional
from cholsolve.runtime.pointers import flush_subnormals
from cholsolve.runtime.scratch import scratch
from cholsolve.runtime.threads import KERNELS_OWN, claim_task, finish_task, follows_failure
from cholsolve.solves.head_start import HeadStart, sweep_finished

DIAGONAL_DONE = 1 << 32  # a panel's counter gains this for its diagonal block, and 1 for each row


class TaskQueue(NamedTuple):
    tasks: Table
    order: Ints
    is_shared: bool  # other threads are at work, so sources must be waited for
    is_serial: bool  # the paper's schedule: updates go to every target, and none is fetched
    stages: int = FETCH | FINISH


@kernel
def factor_rlb(
    counters: Ints,
    queue: TaskQueue,
    layout: Layout,
    operands: Operands,
    routines: DenseRoutines,
    head_start: HeadStart,
    time_slice: float,
) -> float:
    """Run tasks until none is left, or their predicted work exceeds `time_slice`. Returns that work."""
    sweep_room = scratch(head_start.tallest, operands.storage.dtype)
    work, was_flushing = 0.0, operands.is_inexact and flush_subnormals(True)
    while work <= time_slice:
        ticket = claim_task(counters, len(queue.order))
        if ticket == NONE:
            break
        task = queue.tasks[queue.order[ticket]]
        is_skipped = follows_failure(counters, layout.panels[task.first_panel].first_column)
        if not (is_skipped or _run_if_compressed(operands.low_rank, counters, queue, layout, operands, routines, task)):
            if not queue.is_serial and queue.stages & FETCH:
                _fetch_updates(counters, queue, layout, operands, routines, task, operands.storage)
            if queue.stages & FINISH:
                _wait_for_triangle(counters, queue, task)
                _factor_panels(counters, queue, layout, operands, routines, task)
        if queue.is_shared:
            _publish(counters, layout, task)
        if not is_skipped:
            sweep_finished(head_start, layout, operands, task, sweep_room)
        finish_task(counters)
        work += task.work
    if operands.is_inexact:
        flush_subnormals(was_flushing)
    return work


@optional
def _run_if_compressed(
    low_rank: LowRank,
    counters: Ints,
    queue: TaskQueue,
    layout: Layout,
    operands: Operands,
    routines: DenseRoutines,
    task: Record,
) -> bool:
    if low_rank.triangles[task.first_panel] == NONE:
        return False
    in_room = with_storage(operands, low_rank.room)
    _fetch_updates(counters, queue, layout, in_room, routines, task, operands.storage)
    _fetch_compressed(counters, queue, layout, operands, routines, task)
    if task.first_row > 0:
        _wait_for_triangle(counters, queue, task)
        fetch_triangle(layout, operands, task)
    _factor_panels(counters, queue, layout, in_room, routines, task)
    store_compressed(layout, operands, routines, task)
    return True


@inlined
def _wait_for_triangle(counters: Ints, queue: TaskQueue, task: Record) -> None:
    if queue.is_shared and task.first_row > 0:
        wait_until(counters, KERNELS_OWN + task.first_panel, as_int64(DIAGONAL_DONE))


@inlined
def _wait_for(counters: Ints, queue: TaskQueue, layout: Layout, source: int) -> None:
    if queue.is_shared:
        wait_until(counters, KERNELS_OWN + source, DIAGONAL_DONE + layout.panels[source].height)


@inlined
def _fetch_compressed(
    counters: Ints, queue: TaskQueue, layout: Layout, operands: Operands, routines: DenseRoutines, task: Record
) -> None:
    """These follow the dense ones in the list of incoming updates. Those of one supernode are applied in groups."""
    first, end = as_int64(layout.panels[task.first_panel].end_incoming), end_of_incoming(layout, task.first_panel)
    while first < end:
        stop, update = end_of_group(layout, first, end), layout.updates[layout.incoming[first]]
        span = rows_above(layout, update, task.first_row), rows_above(layout, update, task.end_row)
        if span[0] < span[1]:
            for at in range(first, stop):
                _wait_for(counters, queue, layout, layout.updates[layout.incoming[at]].source)
            apply_group(layout, operands, routines, layout.incoming[first:stop], span)
        first = stop


@inlined
def _fetch_updates(
    counters: Ints,
    queue: TaskQueue,
    layout: Layout,
    operands: Operands,
    routines: DenseRoutines,
    task: Record,
    sources: Floats,
) -> None:
    """Load the panels that earlier tasks update, and apply those updates as their sources become ready."""
    for index in range(task.first_panel, task.end_panel):
        target = layout.panels[index]
        if task.slabs > 1:
            load_slab(layout, operands, target, task.first_row, min(task.end_row, target.height))
        elif target.first_source < task.first_panel:
            load(layout, operands, target)
        else:
            continue
        for at in range(target.first_incoming, target.end_incoming):
            update = layout.updates[layout.incoming[at]]
            if update.source >= task.first_panel:
                break
            prefetch_incoming(layout, target, at)
            first, end = rows_above(layout, update, task.first_row), rows_above(layout, update, task.end_row)
            if first < end:
                following = layout.updates[layout.incoming[min(at + 1, target.end_incoming - 1)]]
                upcoming = (
                    source_rows(layout, sources, following),
                    rows_above(layout, following, task.first_row),
                )
                _wait_for(counters, queue, layout, update.source)
                apply_rows(layout, operands, routines, update, (first, end), upcoming, sources)


@inlined
def _factor_panels(
    counters: Ints, queue: TaskQueue, layout: Layout, operands: Operands, routines: DenseRoutines, task: Record
) -> None:
    """RLB itself, on one task's panels: cdiv each, and subtract its updates from the later ones."""
    end_target = len(layout.panels) if queue.is_serial else task.end_panel
    for index in range(task.first_panel, task.end_panel):
        source = layout.panels[index]
        if source.first_source == index and task.slabs == 1:
            load(layout, operands, source)
        if index + 1 < task.end_panel:
            prefetch_loads(layout, operands, index + 1)
        cdiv(operands, routines, source, as_int64(task.first_row), as_int64(min(task.end_row, source.height)))
        for at in range(source.first_update, source.end_update):
            update = layout.updates[at]
            if update.target >= end_target:
                break
            if layout.panels[update.target].first_source == index:  # as late as can be, so that it stays in cache
                load(layout, operands, layout.panels[update.target])
            apply_update(layout, operands, routines, update)
    if task.first_row == 0 and routines.pivoted_cdiv == ABSENT:
        last = layout.panels[task.end_panel - 1]
        check_pivots(
            counters, layout, operands, layout.panels[task.first_panel].first_column, last.first_column + last.width
        )


@inlined
def _publish(counters: Ints, layout: Layout, task: Record) -> None:
    """Tell the other threads which rows of which panels this task has finished."""
    for index in range(task.first_panel, task.end_panel):
        rows = min(task.end_row, layout.panels[index].height) - task.first_row
        atomic_add(counters, KERNELS_OWN + index, rows + DIAGONAL_DONE * (task.first_row == 0))
