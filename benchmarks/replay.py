"""Predict the speed-up on many cores, by replaying the task graph with task times measured on one.

This is a simulation. It follows the real order of claims and the real waits for sources, but knows nothing of
memory bandwidth, NUMA, or the cost of moving data between cores. For many ranks, it replays the messages too, with
the cost model in place of measured times.
"""

import heapq
import time

import numpy as np

from cholsolve.engine.mapping import map_to_ranks
from cholsolve.numeric.rlb import TaskQueue, factor_rlb
from cholsolve.numeric.update import rows_above
from cholsolve.runtime.jit import kernel
from cholsolve.runtime.threads import new_counters
from cholsolve.solves.head_start import no_head_start
from cholsolve.structure.steps import schedule_of
from cholsolve.symbolic.cost import PER_UPDATE, cdiv_time, update_time
from cholsolve.symbolic.tasks import panel_work


def task_times(factor, values):
    engine = factor._form.engine
    schedule, times = engine.structure.schedules.usual.task_graph, []
    queue = TaskQueue(schedule.tasks, schedule.shared_order, False, False)
    operands = engine.store.operands(factor._reader.read(values))
    alone = no_head_start(factor.dtype)
    for _ in range(2):
        counters, clock = new_counters(), [time.perf_counter()]
        for _ in schedule.tasks:
            factor_rlb(counters, queue, engine.store.layout, operands, engine._backend.routines, alone, 0.0)  # one task
            clock.append(time.perf_counter())
        times.append(np.diff(clock))
    return np.min(times, axis=0)


@kernel
def list_fetches(layout, tasks, number, sources, costs):
    task, count = tasks[number], 0
    for panel in range(task.first_panel, task.end_panel):
        for place in range(layout.panels[panel].first_incoming, layout.panels[panel].end_incoming):
            update = layout.updates[layout.incoming[place]]
            rows = rows_above(layout, update, task.end_row) - rows_above(layout, update, task.first_row)
            if update.source < task.first_panel and rows > 0:
                depth = float(layout.panels[update.source].width)
                sources[count] = update.source
                costs[count] = PER_UPDATE + update_time(depth, float(rows * update.columns))
                count += 1
    return count


def fetches(layout, tasks):
    """For each task, the sources that it waits for, in order, and the modelled cost of each one's update."""
    sources, costs = np.empty(len(layout.updates), np.int64), np.empty(len(layout.updates))
    for number in range(len(tasks)):
        count = list_fetches(layout, tasks, number, sources, costs)
        yield sources[:count].copy(), costs[:count].copy()


def speed_ups(factor, values, core_counts):
    layout, schedule = factor._form.engine.store.layout, factor._form.engine.structure.schedules.usual.task_graph
    tasks, times, steps = schedule.tasks[schedule.shared_order], task_times(factor, values), []
    for task, measured, (sources, costs) in zip(tasks, times, fetches(layout, tasks), strict=True):
        panel = layout.panels[task["first_panel"]]
        own = cdiv_time(float(panel["width"]), float(panel["height"])) / task["slabs"]
        own = own if task["slabs"] > 1 else max(own, task["work"] - costs.sum())
        # What is left of the task when each source is needed: the measured time, shared out by the model.
        left = measured * (own + np.cumsum(costs[::-1])[::-1]) / (own + costs.sum())
        steps.append((sources, left, measured * own / (own + costs.sum())))
    return {cores: times.sum() / makespan(tasks, times, steps, len(layout.panels), cores) for cores in core_counts}


def makespan(tasks, times, steps, panels, cores):
    idle_at, finished, diagonal_done = [0.0] * cores, np.zeros(panels), np.zeros(panels)
    for task, measured, (sources, left, cdiv) in zip(tasks, times, steps, strict=True):
        first, end = task["first_panel"], task["end_panel"]
        done = max(
            heapq.heappop(idle_at) + measured, (finished[sources] + left).max(initial=0), diagonal_done[first] + cdiv
        )
        if task["first_row"] == 0:
            diagonal_done[first] = done
        finished[first:end] = np.maximum(finished[first:end], done)
        heapq.heappush(idle_at, done)
    return max(idle_at)


def ranks_speed_ups(analysis, rank_counts, network):
    layout = schedule_of(analysis._structure, False).layout
    alone = panel_work(layout).sum()
    return {ranks: alone / map_to_ranks(layout, ranks, network).time for ranks in rank_counts}
