"""Dealing the task graph out to ranks, and predicting how long they will take. It takes O(updates log updates) time.

A group is the tasks that share the same panels. It has one owner, which stores it and computes every update that it
sends. This is the fan-in method (Ashcraft, Eisenstat and Liu, 1990): a rank sums all that it owes another's group and
sends that once. It moves about as many bytes as sending the finished panels would, but no rank has to keep another's.

The postorder is cut into stretches of equal work, which keeps subtrees whole, as proportional mapping does. A heavy
group that has more than one rank's work below it is instead dealt among the ranks below.
"""

from typing import NamedTuple

import numpy as np

from cholsolve.records import NONE, Floats, Ints, Layout, Table, TaskGraph, table_type
from cholsolve.symbolic.etree import path_sums, subtree_sums
from cholsolve.symbolic.indexing import inverse_of, owners
from cholsolve.symbolic.tasks import task_graph, work_of

WIDE = 1.25  # ranks' worth of work below a group that is dealt
LIGHTEST_DEALT = 300e3  # ns; a message must be worth it
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over any interval
BRANCHES = 4  # of the tree along which the ranks' sums for one group are added up
PER_JOB = 60e3  # ns, in Python

# One rank's part in one group. The owner's comes first, and that at place k sends to that at (k - 1) // BRANCHES.
JOB = table_type(group="i4", rank="i4", work="f8")


class Mapping(NamedTuple):
    graph: TaskGraph
    first_panel: Ints  # of each group, and the end
    owner: Ints
    order: Ints  # of the groups, which every rank follows, so that none waits in a circle
    jobs: Table  # by group
    first_job: Ints
    finishing: Floats  # the work in each group that follows the sum


class Network(NamedTuple):
    latency: float = 2e3  # ns
    bandwidth: float = 5.0  # bytes per ns


def map_to_ranks(layout: Layout, ranks: int) -> Mapping:
    graph, panels, updates = task_graph(layout, ranks), layout.panels, layout.updates
    first_panel = np.append(graph.tasks["first_panel"][graph.tasks["first_row"] == 0], len(panels))
    group_of, count = owners(np.diff(first_panel)), len(first_panel) - 1
    above = panels["parent"][first_panel[1:] - 1]
    parent = np.where(above == NONE, np.int32(NONE), group_of[above])
    (cdivs, costs), source, target = work_of(layout), group_of[updates["source"]], group_of[updates["target"]]
    finishing = np.bincount(group_of, cdivs, count) + np.bincount(source, costs * (source == target), count)
    source, target, costs = (array[source != target] for array in (source, target, costs))
    owner = _owners(parent, finishing + np.bincount(source, costs, count), ranks)

    # Sorted by group, and then by how far a rank comes after the owner.
    keys = np.append(target * np.int64(ranks) + (owner[source] - owner[target]) % ranks, np.arange(count) * ranks)
    keys, job_of = np.unique(keys, return_inverse=True)
    jobs = np.empty(len(keys), JOB)
    jobs["group"], jobs["work"] = keys // ranks, np.bincount(job_of[: len(costs)], costs, len(keys))
    jobs["rank"] = (keys + owner[jobs["group"]]) % ranks
    order = np.argsort(-path_sums(parent, finishing + np.bincount(target, costs, count)), kind="stable")
    return Mapping(graph, first_panel, owner, order, jobs, jobs["group"].searchsorted(np.arange(count + 1)), finishing)


def _owners(parent: Ints, work: Floats, ranks: int) -> Ints:
    is_dealt = (subtree_sums(parent, work) - work > WIDE * work.sum() / ranks) & (work > LIGHTEST_DEALT)
    kept = np.where(is_dealt, 0, work)
    kept *= ranks / kept.sum()
    end, below = np.cumsum(kept), subtree_sums(parent, kept)
    position = np.where(is_dealt, end - below * (np.cumsum(is_dealt) * GOLDEN % 1), end - kept / 2)
    return np.clip(position, 0, ranks - 1).astype(np.int32)


def group_sizes(panels: Table, first_panel: Ints) -> Ints:
    """The numbers that each group stores."""
    ends = np.append(0, np.cumsum(panels["width"].astype(np.int64) * panels["stride"]))
    return np.diff(ends[first_panel])


def jobs_in_order(mapping: Mapping, rank: int) -> Ints:
    own = np.flatnonzero(mapping.jobs["rank"] == rank)
    return own[np.argsort(inverse_of(mapping.order)[mapping.jobs["group"][own]])]


def neighbours(mapping: Mapping, job: int) -> tuple[list[int], int]:
    """The jobs whose sums this one adds to its own, and the job that it sends to, or NONE."""
    first, end = mapping.first_job[mapping.jobs["group"][job] :][:2].tolist()
    children = first + (job - first) * BRANCHES + 1
    return list(range(children, min(children + BRANCHES, end))), NONE if job == first else first + (
        job - first - 1
    ) // BRANCHES


def predicted_time(mapping: Mapping, layout: Layout, itemsize: int, network: Network, threads: int = 1) -> float:
    """Replay one factorization with the cost model. A message occupies its receiver for as long as it travels."""
    clock, ranks, works = np.zeros(mapping.jobs["rank"].max() + 1), mapping.jobs["rank"], mapping.jobs["work"] / threads
    transfers = group_sizes(layout.panels, mapping.first_panel) * itemsize / network.bandwidth
    for group in mapping.order:
        first, end = mapping.first_job[group : group + 2]
        clock[ranks[first:end]] += works[first:end] + PER_JOB * (end - first > 1)
        for job in range(first + (end - first - 2) // BRANCHES, first - 1, -1):
            for child in neighbours(mapping, job)[0]:
                clock[ranks[job]] = max(clock[ranks[job]], clock[ranks[child]] + network.latency) + transfers[group]
        clock[ranks[first]] += mapping.finishing[group] / threads
    return float(clock.max())
