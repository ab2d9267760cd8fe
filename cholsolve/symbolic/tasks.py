"""Cutting a factorization into tasks for threads. It takes O(panels + updates) time, and one sort of the tasks.

A small subtree of the elimination tree is one task. Above those subtrees each panel is a task of its own, and a tall
panel is cut into slabs of rows, one task each. Every entry of L belongs to exactly one task, which alone writes it: the
task fetches the updates that earlier tasks owe it. So no locks are needed on the values.

Threads claim the tasks in one fixed order, in which each task comes after all that it waits for. The cut never depends
on the number of threads. The order of the arithmetic therefore does not either, and neither do the bits of L.
"""

import numpy as np

from cholsolve.records import ALL_ROWS, NONE, TASK, Flags, Floats, Ints, Layout, Table, TaskGraph
from cholsolve.runtime.jit import kernel
from cholsolve.symbolic.cost import PER_UPDATE, cdiv_time, update_time
from cholsolve.symbolic.etree import path_sums, subtree_sums
from cholsolve.symbolic.indexing import inverse_of, offsets, owners, ranges, round_up

SUBTREES = 512  # enough for 64 cores to finish together
SUBTREES_PER_RANK = 16
LIGHTEST_TASK = 50e3  # ns; below this, handing data between cores costs too much
HEAVIEST_SUBTREE = 100e6  # ns; Ctrl-C and progress reports wait for a task
WORK_PER_THREAD = 200e3  # ns; waking a thread must be worth it
LIGHTEST_STRETCH = 1e6  # ns; a serial method returns to Python after each
LIGHTEST_SLAB = 200e3  # ns
SLAB_ROWS = 240  # or up to twice that. Lower slabs wait less for one another, but each reads its sources' columns anew
TILE_ROWS = 24  # whole tiles, for every vector width


def panel_work(layout: Layout) -> Floats:
    """The predicted time for each panel's incoming updates and its cdiv."""
    cdivs, updates = work_of(layout)
    return cdivs + np.bincount(layout.updates["target"], updates, len(cdivs))


def work_of(layout: Layout) -> tuple[Floats, Floats]:
    """The predicted time of each cdiv, and of each update."""
    panels, updates = layout.panels, layout.updates
    width, height = panels["width"].astype(np.float64), panels["height"].astype(np.float64)
    entries = updates["columns"] * (height[updates["source"]] - updates["first_row"] - updates["columns"] / 2)
    return cdiv_time(width, height), PER_UPDATE + update_time(width[updates["source"]], entries)


def task_graph(layout: Layout, ranks: int = 1, is_compressed: Flags | None = None) -> TaskGraph:
    """Cut the panels into tasks, order those for several threads, and estimate how many threads are of use.

    A compressed panel shares no task with another.
    """
    work, parent = panel_work(layout), layout.panels["parent"].copy()
    if 0 < (total := float(work.sum())) < 2 * WORK_PER_THREAD and ranks == 1 and is_compressed is None:
        return TaskGraph(np.array([(total, 0, len(work), 0, ALL_ROWS, 1)], TASK), np.zeros(1, np.int32), 1)
    share = np.inf if ranks == 1 else total / (SUBTREES_PER_RANK * ranks)
    grain = min(max(total / SUBTREES, LIGHTEST_TASK), HEAVIEST_SUBTREE, share)
    is_apart = np.zeros(len(work), bool) if is_compressed is None else is_compressed
    is_top, starts = (subtree_sums(parent, work) > grain) | is_apart, is_apart.copy()
    starts[1:] |= is_apart[:-1]
    _flag_starts(parent, work, is_top, min(LIGHTEST_TASK, grain), starts)
    first = np.flatnonzero(starts)
    end = np.append(first, len(work))[1:]
    tasks = _cut_slabs(layout.panels, _whole_tasks(first, end, work), is_top, SLAB_ROWS * (1 + is_apart[first]))

    # The longest way to the root goes first. That also puts every task after those that it waits for.
    task_of = owners(end - first)
    above = parent[end - 1]
    heaviest = np.zeros(len(first))
    np.maximum.at(heaviest, task_of[tasks["first_panel"]], tasks["work"])
    span = path_sums(np.where(above == NONE, np.int32(NONE), task_of[above]), heaviest)
    never_waits = np.minimum.reduceat(layout.panels["first_source"], first) >= first if len(first) else first > 0
    rank = np.where(never_waits, 2 * span.max(initial=0) + span, span)[task_of[tasks["first_panel"]]]
    # Half of a path's work overlaps with waiting, since a task starts on the sources that are ready.
    useful = min(work.sum() / WORK_PER_THREAD, 1.5 * work.sum() / span.max(initial=1))
    return TaskGraph(tasks, np.argsort(-rank, kind="stable").astype(np.int32), max(int(useful), 1))


def serial_steps(panels: Table) -> TaskGraph:
    """All the panels in order, in stretches between which Ctrl-C and progress reports get a turn."""
    width, height = panels["width"].astype(np.float64), panels["height"].astype(np.float64)
    work = cdiv_time(width, height) + update_time(width, (height - width) ** 2 / 2)
    stretch = np.clip(work.sum() / SUBTREES, LIGHTEST_STRETCH, HEAVIEST_SUBTREE)
    first = np.flatnonzero(np.diff(np.cumsum(work) // stretch, prepend=-1))
    tasks = _whole_tasks(first, np.append(first, len(work))[1:], work)
    return TaskGraph(tasks, np.arange(len(tasks), dtype=np.int32), 1, is_serial=True)


def tasks_covering(graph: TaskGraph, is_wanted: Flags, work: Floats) -> TaskGraph:
    """A task graph for some panels only: each task is cut down to its stretches of wanted ones."""
    tasks = graph.tasks
    is_edge = np.diff(is_wanted, prepend=False, append=False)
    is_edge[tasks["first_panel"]] = True
    edges = np.flatnonzero(is_edge)
    first, end = edges[:-1][is_wanted[edges[:-1]]], edges[1:][is_wanted[edges[:-1]]]
    after = np.searchsorted(tasks["first_panel"], first, side="right")
    slabs = tasks["slabs"][after - 1]
    original, stretch = ranges(after - slabs, slabs), owners(slabs)
    pieces = tasks[original]
    pieces["first_panel"], pieces["end_panel"] = first[stretch], end[stretch]
    pieces["work"] = (_whole_tasks(first, end, work)["work"] / slabs)[stretch]
    order = np.argsort(inverse_of(graph.shared_order)[original], kind="stable").astype(np.int32)
    return TaskGraph(pieces, order, max(min(graph.useful_threads, int(pieces["work"].sum() / WORK_PER_THREAD)), 1))


def _whole_tasks(first: Ints, end: Ints, work: Floats) -> Table:
    """One task for each range of panels."""
    tasks, before = np.zeros(len(first), TASK), np.append(0, np.cumsum(work))
    tasks["first_panel"], tasks["end_panel"], tasks["work"] = first, end, before[end] - before[first]
    tasks["end_row"], tasks["slabs"] = ALL_ROWS, 1
    return tasks


def _cut_slabs(panels: Table, whole: Table, is_top: Flags, slab_rows: Ints) -> Table:
    """Split the tasks of tall panels into slabs of rows.

    Every slab must wait for the first one, which holds the diagonal block. So that one is given few other rows.
    """
    first = whole["first_panel"]
    height, lead = panels["height"][first].astype(np.int64), round_up(panels["width"][first], TILE_ROWS)
    below = np.minimum(np.maximum(height - lead, 0) // slab_rows, whole["work"] // LIGHTEST_SLAB).astype(np.int64)
    below[(whole["end_panel"] - first > 1) | ~is_top[first]] = 0
    rows = round_up(-(-(height - lead) // np.maximum(below, 1)), TILE_ROWS)

    task = owners(below + 1)
    tasks, number = whole[task], np.arange(len(task)) - offsets(below + 1)[task]
    end = np.minimum(lead[task] + number * rows[task], height[task])
    is_final = number == below[task]
    tasks["slabs"], tasks["first_row"] = below[task] + 1, np.where(number == 0, 0, np.roll(end, 1))
    tasks["end_row"] = np.where(is_final, ALL_ROWS, end)
    tasks["work"] *= np.maximum(np.where(is_final, height[task], end) - tasks["first_row"], 1) / height[task]
    return tasks


@kernel
def _flag_starts(parent: Ints, work: Floats, is_top: Flags, lightest: float, starts: Flags) -> None:
    """Flag the first panel of each task.

    A unit is a small subtree, or one panel above those. A unit joins the task before it if that ends in its child or
    its sibling, and the two together are too light to be worth handing to different threads.
    """
    unit_start, unit_work, task_work = 0, 0.0, 0.0
    for panel in range(len(parent)):
        unit_work += work[panel]
        if is_top[panel] or parent[panel] == NONE or is_top[parent[panel]]:
            related = unit_start > 0 and (parent[unit_start - 1] == panel or parent[unit_start - 1] == parent[panel])
            if not related or task_work + unit_work > lightest:
                starts[unit_start], task_work = True, 0.0
            task_work += unit_work
            unit_start, unit_work = panel + 1, 0.0
