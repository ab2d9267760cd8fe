"""The order of siblings that needs the smallest multifrontal stack (Liu, 1986), and the stack's layout in it."""

from typing import NamedTuple

import numpy as np

from cholsolve.records import Graph, Ints, Layout
from cholsolve.runtime.jit import kernel
from cholsolve.runtime.scratch import scratch
from cholsolve.symbolic.etree import subtree_sums
from cholsolve.symbolic.heap import sort_by
from cholsolve.symbolic.indexing import inverse_of, offsets


class Stack(NamedTuple):
    order: Ints  # a postorder
    children: Graph  # in that order; list 0 holds the roots, and list J + 1 the children of J
    base: Ints  # where each panel's packed update matrix lies
    stacked: Ints  # the order of that matrix, which lacks the parent's columns
    size: int


def lay_out_stack(layout: Layout) -> Stack:
    panels, updates = layout.panels, layout.updates
    parent, front = panels["parent"].copy(), (panels["height"] - panels["width"]).astype(np.int64)
    to_parent = updates[updates["target"] == parent[updates["source"]]]
    stacked = front.copy()
    stacked[to_parent["source"]] -= to_parent["columns"]
    packed = stacked * (stacked + 1) // 2

    children = Graph(offsets(np.bincount(parent + 1, minlength=len(parent) + 1)), np.argsort(parent, kind="stable"))
    _sort_siblings(children, packed, peak := front**2)
    descendants = subtree_sums(parent, np.ones(len(parent))).astype(np.int64)
    rank = _positions(children, descendants) + descendants - 1
    return Stack(inverse_of(rank), children, _positions(children, packed), stacked, int(peak.max(initial=0)))


@kernel
def _sort_siblings(children: Graph, packed: Ints, peak: Ints) -> None:
    """Raises `peak` from each front's size to the stack that its subtree needs.

    The last child's matrix grows into its parent's, in place.
    """
    key = scratch(len(peak), np.int64)
    for node in range(len(peak)):
        family, square = children.indices[children.indptr[node + 1] : children.indptr[node + 2]], peak[node]
        for child in family:
            key[child] = packed[child] - max(peak[child], square)
        sort_by(family, key)
        waiting = 0
        for child in family:
            peak[node] = max(peak[node], waiting + max(peak[child], square))
            waiting += packed[child]


def _positions(children: Graph, size: Ints) -> Ints:
    """Where each node starts, if siblings lie end to end from where their parent starts."""
    _lay_end_to_end(children, size, start := np.zeros(len(size), np.int64))
    return start


@kernel
def _lay_end_to_end(children: Graph, size: Ints, start: Ints) -> None:
    for step in range(len(size) + 1):
        family = 0 if step == 0 else len(size) + 1 - step
        position = 0 if family == 0 else start[family - 1]
        for child in children.indices[children.indptr[family] : children.indptr[family + 1]]:
            start[child], position = position, position + size[child]
