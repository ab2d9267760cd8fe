"""Index arithmetic that several steps share."""

from typing import Any

import numpy as np

from cholsolve.records import Ints
from cholsolve.runtime.jit import inlined, kernel
from cholsolve.runtime.scratch import filled


def index_type(count: int) -> type[np.signedinteger[Any]]:
    return np.int32 if count < 2**31 else np.int64


def offsets(sizes: Ints) -> Ints:
    """Where each of some consecutive lists starts, and where the last one ends."""
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.add.accumulate(sizes, dtype=np.int64, out=starts[1:])
    return starts


def sizes_of(starts: Ints) -> Ints:
    """The inverse of `offsets`. It is `np.diff`, which takes five times as long on a short array."""
    return starts[1:] - starts[:-1]


def owners(sizes: Ints) -> Ints:
    """For consecutive lists of these sizes, the list that each item belongs to."""
    return np.arange(len(sizes), dtype=np.int32).repeat(sizes)


@inlined
def label_ranges(bounds: Ints, owner: Ints) -> None:
    """As `owners`, for lists that start at `bounds`."""
    for label in range(len(bounds) - 1):
        for item in range(np.uint64(bounds[label]), np.uint64(bounds[label + 1])):
            owner[item] = label


def ranges(starts: Ints, sizes: Ints) -> Ints:
    """`arange(start, start + size)` for each pair, joined."""
    before = offsets(sizes)
    return np.arange(before[-1]) + (starts - before[:-1]).repeat(sizes)


def round_up(values: Ints, unit: int) -> Ints:
    return -(-values // unit) * unit


def inverse_of(perm: Ints) -> Ints:
    inverse = np.empty_like(perm)
    inverse[perm] = np.arange(len(perm), dtype=perm.dtype)
    return inverse


@inlined
def invert(perm: Ints, inverse: Ints) -> None:
    for place in range(len(perm)):
        inverse[np.uint32(perm[place])] = place


def sorting_order(keys: Ints) -> Ints:
    """A stable argsort in linear time, for keys that are small and not negative."""
    order = np.empty(len(keys), np.int32)
    _sort_by_counting(np.ascontiguousarray(keys, np.int32), order)
    return order


@kernel
def _sort_by_counting(keys: Ints, order: Ints) -> None:
    count = 0
    for item in range(len(keys)):
        count = max(count, keys[item] + 1)
    next_place = filled(count + 1, 0, np.int32)
    for item in range(len(keys)):
        next_place[np.uint32(keys[item] + 1)] += 1
    for key in range(count):
        next_place[key + 1] += next_place[key]
    for item in range(len(keys)):
        order[np.uint32(next_place[np.uint32(keys[item])])] = item
        next_place[np.uint32(keys[item])] += 1


@inlined
def lower_bound(values: Ints, start: int, end: int, value: int) -> int:
    """The first place in the sorted `values[start:end]` that holds `value` or more, or else `end`."""
    size = end - start
    while size > 1:
        half = size >> 1
        start += half * (values[np.uint64(start + half - 1)] < value)
        size -= half
    return start + (size == 1 and values[start] < value)
