"""Merging children into their parents (Ashcraft and Grimes, 1989), which stores some zeros for larger blocks.

Each rule returns every supernode's `top`: the highest supernode of the group that it ends up in.
Supernodes that are `closed` take no child.
"""

import heapq

import numpy as np

from cholsolve.records import NONE, Flags, Ints, Partition
from cholsolve.runtime.jit import inlined, kernel
from cholsolve.symbolic.cost import supernode_time
from cholsolve.symbolic.counts import find_root

MOST_REQUEUES = 16  # each merge raises all its siblings' fill, which would be quadratic for a huge family


def merge_by_cost(partition: Partition, closed: Flags) -> Ints:
    """From the leaves up, each parent takes the children that make it faster, the tallest first."""
    below = partition.height - partition.width
    order = np.argsort((partition.parent.astype(np.int64) << 32) - below, kind="stable")
    return _tops(_merge_while_faster(_scratch(partition), closed, order))


def merge_within_budget(partition: Partition, closed: Flags, budget: float) -> Ints:
    """The paper's rule: always the pair that adds the least fill, until L would grow by more than `budget`."""
    width = partition.width.astype(np.int64)
    entries = int((width * partition.height - width * (width - 1) // 2).sum())
    return _tops(_merge_least_fill_first(_scratch(partition), closed, budget * entries))


def _scratch(partition: Partition) -> Partition:
    return Partition(partition.width.copy(), partition.height.copy(), partition.parent)


@inlined
def _absorb(partition: Partition, merged_into: Ints, child: int, parent: int) -> None:
    merged_into[child] = parent
    partition.width[parent] += partition.width[child]
    partition.height[parent] += partition.width[child]


@inlined
def _added_fill(partition: Partition, child: int, parent: int) -> int:
    width = np.int64(partition.width[child])
    return int(width * (partition.height[parent] + width - partition.height[child]))


@kernel
def _merge_while_faster(partition: Partition, closed: Flags, order: Ints) -> Ints:
    merged_into = np.full(len(order), NONE, np.int32)
    for child in order:
        parent = partition.parent[child]
        if parent == NONE or closed[parent]:
            continue
        extra, width, height = (
            float(partition.width[child]),
            float(partition.width[parent]),
            float(partition.height[parent]),
        )
        apart = supernode_time(extra, float(partition.height[child])) + supernode_time(width, height)
        if _added_fill(partition, child, parent) == 0 or supernode_time(width + extra, height + extra) < apart:
            _absorb(partition, merged_into, child, parent)
    return merged_into


@kernel
def _merge_least_fill_first(partition: Partition, closed: Flags, allowance: float) -> Ints:
    count = len(closed)
    merged_into, requeues = np.full(count, NONE, np.int32), np.full(count, 0, np.int32)
    heap = [
        (_added_fill(partition, child, partition.parent[child]), child)
        for child in range(count)
        if partition.parent[child] != NONE and not closed[partition.parent[child]]
    ]
    heapq.heapify(heap)
    while heap and heap[0][0] <= allowance:
        queued_fill, child = heapq.heappop(heap)
        parent = find_root(merged_into, partition.parent[child])
        fill = _added_fill(partition, child, parent)  # it only ever grows, so stale keys are safe
        if fill > queued_fill and requeues[child] < MOST_REQUEUES:
            requeues[child] += 1
            heapq.heappush(heap, (fill, child))
        elif fill <= allowance:
            allowance -= fill
            _absorb(partition, merged_into, child, parent)
    return merged_into


@kernel
def _tops(merged_into: Ints) -> Ints:
    """Follow the merges upwards, so that each supernode names the highest one of its group."""
    for node in range(len(merged_into) - 1, -1, -1):
        merged_into[node] = node if merged_into[node] == NONE else merged_into[merged_into[node]]
    return merged_into
