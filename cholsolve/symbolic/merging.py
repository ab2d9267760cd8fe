"""Merging children into their parents (Ashcraft and Grimes, 1989), which stores some zeros for larger blocks.

Each rule returns every supernode's `top`: the highest supernode of the group that it ends up in.
Supernodes that are `closed` take no child.
"""

import numpy as np

from cholsolve.records import NONE, Flags, Ints, Partition
from cholsolve.runtime.jit import inlined, kernel
from cholsolve.runtime.scratch import filled, scratch
from cholsolve.symbolic.cost import supernode_time
from cholsolve.symbolic.counts import find_root
from cholsolve.symbolic.heap import heapify, sift_down

MOST_REQUEUES = 16  # each merge raises all its siblings' fill, which would be quadratic for a huge family


def merge_by_cost(partition: Partition, closed: Flags) -> Ints:
    """From the leaves up, each parent takes the children that make it faster, the tallest first."""
    below = partition.height - partition.width
    order = np.argsort((partition.parent.astype(np.int64) << 32) - below, kind="stable")
    _merge_while_faster(_copy(partition), closed, order, top := np.full(len(closed), NONE, np.int32))
    return top


def merge_within_budget(partition: Partition, closed: Flags, budget: float) -> Ints:
    """The paper's rule: always the pair that adds the least fill, until L would grow by more than `budget`."""
    width = partition.width.astype(np.int64)
    entries = int((width * partition.height - width * (width - 1) // 2).sum())
    _merge_least_fill_first(_copy(partition), closed, budget * entries, top := np.full(len(closed), NONE, np.int32))
    return top


def _copy(partition: Partition) -> Partition:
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
def _merge_while_faster(partition: Partition, closed: Flags, order: Ints, merged_into: Ints) -> None:
    for child in order:
        parent = partition.parent[child]
        if parent == NONE or closed[parent]:
            continue
        extra = float(partition.width[child])
        width = float(partition.width[parent])
        height = float(partition.height[parent])
        apart = supernode_time(extra, float(partition.height[child])) + supernode_time(width, height)
        if _added_fill(partition, child, parent) == 0 or supernode_time(width + extra, height + extra) < apart:
            _absorb(partition, merged_into, child, parent)
    _name_tops(merged_into)


@kernel
def _merge_least_fill_first(partition: Partition, closed: Flags, allowance: float, merged_into: Ints) -> None:
    count, size = len(closed), 0
    heap, queued_fill, requeues = scratch(count, np.int32), scratch(count, np.int64), filled(count, 0, np.int32)
    for child in range(count):
        if partition.parent[child] != NONE and not closed[partition.parent[child]]:
            heap[size] = child
            queued_fill[child] = _added_fill(partition, child, partition.parent[child])
            size = size + 1
    heapify(heap[:size], queued_fill)
    while size and queued_fill[heap[0]] <= allowance:
        child = heap[0]
        parent = find_root(merged_into, partition.parent[child])
        fill = _added_fill(partition, child, parent)  # it only ever grows, so stale keys are safe
        if fill > queued_fill[child] and requeues[child] < MOST_REQUEUES:
            queued_fill[child], requeues[child] = fill, requeues[child] + 1
        else:
            heap[0], size = heap[size - 1], size - 1
            if fill <= allowance:
                allowance -= fill
                _absorb(partition, merged_into, child, parent)
        sift_down(heap[:size], 0, queued_fill)
    _name_tops(merged_into)


@inlined
def _name_tops(merged_into: Ints) -> None:
    """Follow the merges upwards, so that each supernode names the highest one of its group."""
    for node in range(len(merged_into) - 1, -1, -1):
        merged_into[node] = node if merged_into[node] == NONE else merged_into[merged_into[node]]
