"""Dealing the task graph out to ranks, and predicting how long they will take. It takes O(updates log updates) time.

A group is the tasks that share the same panels. It has one owner, which stores it and computes every update that it
sends. This is the fan-in method (Ashcraft, Eisenstat and Liu, 1990): a rank sums all that it owes another's group and
sends that once. It moves about as many bytes as sending the finished panels would, but no rank has to keep another's.

The postorder is cut into stretches of equal work, which keeps subtrees whole, as proportional mapping does. A heavy
group that has more than one rank's work below it is instead dealt among the ranks below.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from cholsolve.records import NONE, Floats, Ints, Layout, Table, TaskGraph, table_type
from cholsolve.symbolic.etree import path_sums, subtree_sums
from cholsolve.symbolic.indexing import inverse_of, offsets, owners
from cholsolve.symbolic.layout import panel_sizes
from cholsolve.symbolic.tasks import task_graph, work_of

WIDTHS = (0.8, 1.1, 1.4, 1.8, 2.5)  # ranks' worth of work below a group that is dealt; each is tried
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
    time: float  # that one factorization is predicted to take on one thread for each rank


class Network(NamedTuple):
    latency: float = 2e3  # ns
    bandwidth: float = 5.0  # bytes per ns


USUAL = Network()


class _Tree(NamedTuple):
    """The groups, and the updates between them."""

    parent: Ints
    finishing: Floats  # the work in each group that follows the sum
    sizes: Ints  # of each group's numbers
    source: Ints
    target: Ints
    costs: Floats


def map_to_ranks(layout: Layout, ranks: int, network: Network = USUAL) -> Mapping:
    """The best of a few mappings, by a replay with the cost model."""
    graph, panels = task_graph(layout, ranks), layout.panels
    first_panel = np.append(graph.tasks["first_panel"][graph.tasks["first_row"] == 0], len(panels))
    tree = _tree_of(layout, first_panel)
    work = tree.finishing + np.bincount(tree.source, tree.costs, len(tree.parent))
    candidates = (_mapping(graph, first_panel, tree, _owners(tree, work, ranks, wide), network) for wide in WIDTHS)
    return min(candidates, key=lambda mapping: mapping.time)


def _tree_of(layout: Layout, first_panel: Ints) -> _Tree:
    group_of, count = owners(np.diff(first_panel)), len(first_panel) - 1
    above = layout.panels["parent"][first_panel[1:] - 1]
    (cdivs, costs), (source, target) = work_of(layout), (group_of[layout.updates[end]] for end in ("source", "target"))
    finishing = np.bincount(group_of, cdivs, count) + np.bincount(source, costs * (source == target), count)
    pairs, pair_of = np.unique((source * np.int64(count) + target)[source != target], return_inverse=True)
    between = (*np.divmod(pairs, count), np.bincount(pair_of, costs[source != target], len(pairs)))
    parent = np.where(above == NONE, np.int32(NONE), group_of[above])
    return _Tree(parent, finishing, group_sizes(layout.panels, first_panel), *between)


def _owners(tree: _Tree, work: Floats, ranks: int, wide: float) -> Ints:
    is_dealt = (subtree_sums(tree.parent, work) - work > wide * work.sum() / ranks) & (work > LIGHTEST_DEALT)
    kept = np.where(is_dealt, 0, work)
    kept *= ranks / kept.sum()
    end, below = np.cumsum(kept), subtree_sums(tree.parent, kept)
    position = np.where(is_dealt, end - below * (np.cumsum(is_dealt) * GOLDEN % 1), end - kept / 2)
    owner = np.clip(position, 0, ranks - 1).astype(np.int64)
    # The first rank also holds the analysis, so it gets the stretch that stores the least.
    return (owner - np.bincount(owner, tree.sizes, ranks).argmin()) % ranks


def _mapping(graph: TaskGraph, first_panel: Ints, tree: _Tree, owner: Ints, network: Network) -> Mapping:
    count, ranks = len(owner), int(owner.max()) + 1
    # Sorted by group, and then by how far a rank comes after the owner.
    keys = np.append(tree.target * ranks + (owner[tree.source] - owner[tree.target]) % ranks, np.arange(count) * ranks)
    keys, job_of = np.unique(keys, return_inverse=True)
    jobs = np.empty(len(keys), JOB)
    jobs["group"], jobs["work"] = keys // ranks, np.bincount(job_of[: len(tree.costs)], tree.costs, len(keys))
    jobs["rank"] = (keys + owner[jobs["group"]]) % ranks
    # The longest way to the root goes first.
    order = np.argsort(
        -path_sums(tree.parent, tree.finishing + np.bincount(tree.target, tree.costs, count)), kind="stable"
    )
    mapping = Mapping(graph, first_panel, owner, order, jobs, jobs["group"].searchsorted(np.arange(count + 1)), 0.0)
    return _Replay(mapping, tree, network).run()


class _Replay:
    """It orders the groups and predicts their time. A message occupies its receiver for as long as it travels.

    A group with no message below it is local. A rank puts those off until a shared group needs them, so that others do
    not wait for it. But wherever it would have to wait itself, it takes the next ones early.
    """

    def __init__(self, mapping: Mapping, tree: _Tree, network: Network) -> None:
        self._mapping, self._tree, self._network = mapping, tree, network
        self._is_top = subtree_sums(tree.parent, np.diff(mapping.first_job) - 1.0) > 0
        self._due = due = inverse_of(mapping.order)
        for group in np.flatnonzero(~self._is_top)[::-1]:
            due[group] = len(due) if tree.parent[group] == NONE else due[tree.parent[group]]
        self._clock = np.zeros(mapping.owner.max() + 1)
        self._local: list[deque[int]] = [deque() for _ in self._clock]
        for group in sorted(mapping.order[~self._is_top[mapping.order]].tolist(), key=due.item):
            self._local[mapping.owner[group]].append(group)
        self._order: list[int] = []

    def run(self) -> Mapping:
        for group in self._mapping.order[self._is_top[self._mapping.order]].tolist():
            self._run_top(group)
        for rank in range(len(self._clock)):
            self._run_local(rank, len(self._due), 0.0)
        return self._mapping._replace(order=np.array(self._order), time=float(self._clock.max()))

    def _run_top(self, group: int) -> None:
        mapping, clock, (first, end) = self._mapping, self._clock, self._mapping.first_job[group : group + 2].tolist()
        transfer, ranks = 8 * self._tree.sizes[group] / self._network.bandwidth, mapping.jobs["rank"]
        for job in reversed(range(first, end)):
            rank, work = ranks[job], mapping.jobs["work"][job] + PER_JOB * (end - first > 1)
            arrivals = [clock[ranks[child]] + self._network.latency for child in neighbours(mapping, job)[0]]
            self._run_local(rank, self._due[group], max(arrivals, default=0) - work)
            clock[rank] += work
            for arrival in arrivals:
                clock[rank] = max(clock[rank], arrival) + transfer
        clock[ranks[first]] += self._tree.finishing[group]
        self._order.append(group)

    def _run_local(self, rank: int, due: int, until: float) -> None:
        """Those that are due, and then as many as fit."""
        mapping, waiting = self._mapping, self._local[rank]
        while waiting:
            work = mapping.jobs["work"][mapping.first_job[waiting[0]]] + self._tree.finishing[waiting[0]]
            if self._due[waiting[0]] > due and self._clock[rank] + work / 2 > until:
                return
            self._clock[rank] += work
            self._order.append(waiting.popleft())


def group_sizes(panels: Table, first_panel: Ints) -> Ints:
    """The numbers that each group stores."""
    return np.diff(offsets(panel_sizes(panels))[first_panel])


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
