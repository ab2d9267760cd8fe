"""Approximate minimum degree (Amestoy, Davis and Duff, 1996). It takes about O(nnz) time on meshes.

The method always eliminates next the unknown that has the fewest neighbours left. Eliminating it joins those neighbours
into a clique. Storing the cliques' edges would take as much room as L, so the graph is kept as a quotient graph. In it
a node is either a variable, which is not yet eliminated, or an element, which is an eliminated variable and stands for
its clique.

Each node has one list, and all the lists lie in one pool:

    variable:  [ the elements that contain it | the variables that it is still joined to directly ]
    element:   [ its variables ]

A new element absorbs the elements that its pivot was in, so the lists never grow in total. Variables whose lists become
equal are merged into one supervariable, whose weight counts them. A degree is not computed exactly. It is bounded by
the sum of what each of the variable's elements adds to the newest one.

With another `Score`, the same code is approximate minimum fill (after Rothberg and Eisenstat, 1998). With stages it
finishes a nested dissection: no variable is chosen until all those of earlier stages are gone.
"""

from typing import NamedTuple

import numpy as np

from cholsolve.ordering.dense_rows import dense_rows, graph_after_elimination
from cholsolve.records import NONE, Flags, Graph, Index, Ints, Order, Record, Table, table_type
from cholsolve.runtime.jit import as_int64, inlined, kernel
from cholsolve.runtime.pointers import prefetch
from cholsolve.runtime.scratch import aligned_empty
from cholsolve.symbolic.graph import subgraph

NODE = table_type(
    start="i8",  # of its list, in the pool
    length="i4",
    elements="i4",  # how many of a variable's list are elements
    weight="i4",  # the vertices that a variable stands for; 0 once it is gone or an element
    degree="i4",  # a bound for a variable; for an element, the weight of its variables, or NONE once absorbed
    score="i4",
    pivot="i4",  # the latest pivot that reached it
    outside="i4",  # the weight that it is joined to outside that pivot's element
    next="i4",  # in its hash bucket
    hash="i4",
    follower="i4",  # a ring of the vertices to eliminate together
    seen="i4",  # a stamp for comparing lists
    clique="i4",  # the weight of its neighbours in the newest element that holds it
    stage="i2",  # only variables of one stage merge
    is_held="?",  # until its stage begins, it only counts in its neighbours' degrees
)
# Each variable has one, and so has each score, whose ring holds the variables that wait with it.
LINK = table_type(next="u4", previous="u4")


class Score(NamedTuple):
    """The variable with the least (degree^2 - discount clique^2) / weight^sharing goes next.

    `clique` counts its neighbours in the newest element, among which it would cause no fill.
    """

    discount: float
    sharing: float  # 0, 1/2 or 1


DEGREE, MEAN_FILL, DAMPED_FILL = Score(0.0, 0.0), Score(1.0, 1.0), Score(0.8, 0.5)
FEW_DENSE_ROWS = 200  # the order among so few hardly matters


class Quotient(NamedTuple):
    """The quotient graph. `by_hash` holds the first variable of each bucket, and `NODE.next` the rest."""

    nodes: Table
    pool: Ints
    links: Table
    by_hash: Ints
    score: Score


def amd_order(graph: Graph, weights: Ints, is_last: Flags, score: Score = DEGREE) -> Order:
    """Order the vertices that are not last. `weights` says how many unknowns each stands for."""
    stage, is_dense = -is_last.astype(np.int16), dense_rows(graph)
    if not is_dense.any():
        return order_in_stages(graph, weights, stage, score)
    sparse = np.flatnonzero(~is_dense)
    order = order_in_stages(subgraph(graph, sparse, loops=False), weights[sparse], stage[sparse], score)
    return with_dense_rows(graph, weights, is_last, is_dense, sparse[order.vertices], score)


def with_dense_rows(graph: Graph, weights: Ints, is_last: Flags, is_dense: Flags, order: Ints, score: Score) -> Order:
    """Complete an order of the other vertices."""
    dense = np.flatnonzero(is_dense)
    if len(dense) > FEW_DENSE_ROWS and (rest := graph_after_elimination(graph, order, dense)) is not None:
        dense = dense[order_in_stages(rest, weights[dense], np.where(is_last[dense], NONE, 0), score).vertices]
    return Order(np.concatenate([order, dense[~is_last[dense]]]).astype(np.int32))


def order_in_stages(graph: Graph, weights: Ints, stage: Ints, score: Score) -> Order:
    """Order the vertices whose stage is not NONE, stage by stage. The graph has no loops and no dense rows."""
    n, edges = len(weights), len(graph.indices)
    nodes, pool = aligned_empty(n, NODE), np.empty(edges + edges // 2 + 2 * n, np.uint32)
    pool[:edges] = graph.indices
    links, by_hash = np.empty(n + weights.sum() + 1, LINK), np.full(1 << 12, NONE, np.int32)
    quotient = Quotient(nodes, pool, links, by_hash, score)
    order, counts = np.empty((2, np.count_nonzero(stage != NONE)), np.int32)
    _eliminate_all(quotient, graph.indptr, weights, stage.astype(np.int16), order, counts)
    return Order(order, counts)


@kernel
def _eliminate_all(graph: Quotient, indptr: Ints, weights: Ints, stage: Ints, order: Ints, counts: Ints) -> None:
    """The main loop. Between pivots, every variable that is not held lies in the bucket of its score."""
    nodes, remaining, pool_end = graph.nodes, len(graph.links) - len(graph.nodes) - 1, indptr[-1]
    for index in range(len(graph.links)):
        graph.links[index].next = graph.links[index].previous = index
    for index in range(len(nodes)):
        node = nodes[index]
        node.start, node.length, node.weight = indptr[index], indptr[index + 1] - indptr[index], weights[index]
        node.pivot, node.follower, node.stage, node.is_held = NONE, index, stage[index], True
        node.elements = node.degree = node.seen = node.clique = 0
        for at in _list_of(node):
            node.degree += weights[graph.pool[at]]

    ordered = least = stamp = stages_begun = stage_end = 0
    while ordered < len(order):
        while ordered == stage_end:
            stage_end, stages_begun, least = stage_end + _begin_stage(graph, stage, stages_begun), stages_begun + 1, 0
        while graph.links[np.uint64(len(nodes) + least)].next >= len(nodes):
            least += 1
        pivot = as_int64(graph.links[np.uint64(len(nodes) + least)].next)
        if pool_end + min(nodes[pivot].degree, len(nodes)) > len(graph.pool):
            pool_end = _compact(graph, pool_end)
        before, remaining = remaining, remaining - nodes[pivot].weight
        _form_element(graph, pivot, pool_end)
        _measure_outsides(graph, pivot)
        remaining -= _prune_lists(graph, pivot)
        stamp = _merge_indistinguishable(graph, pivot, stamp)
        least = min(least, _requeue(graph, pivot, remaining))
        pool_end += nodes[pivot].length
        vertex, count = pivot, before - remaining + nodes[pivot].degree  # an element's degree is exact
        while True:
            order[ordered], counts[ordered] = vertex, count
            ordered, count, vertex = ordered + 1, count - weights[vertex], nodes[vertex].follower
            if vertex == pivot:
                break


@inlined
def _span(first: int, end: int) -> range:
    return range(np.uint64(first), np.uint64(end))


@inlined
def _list_of(node: Record) -> range:
    return _span(node.start, node.start + node.length)


@inlined
def _begin_stage(graph: Quotient, stage: Ints, number: int) -> int:
    """Release the variables of one stage into the buckets, and return how many vertices that stage has."""
    count = 0
    for variable in range(len(stage)):
        if stage[variable] == number:
            graph.nodes[variable].is_held, count = False, count + 1
            if graph.nodes[variable].weight > 0:
                _enqueue(graph, variable)
    return count


@inlined
def _enqueue(graph: Quotient, variable: int) -> None:
    """Put a variable into the bucket of its score. Taking the square root keeps scores within the range of degrees."""
    node, (discount, sharing) = graph.nodes[np.uint64(variable)], graph.score
    if node.is_held:
        return
    fill = max(float(node.degree) ** 2 - discount * float(node.clique) ** 2, 0.0)
    shared_by = float(node.weight) if sharing == 1 else np.sqrt(float(node.weight)) if sharing else 1.0
    node.score = int(np.sqrt(fill / shared_by) + 0.5)
    links, head = graph.links, np.uint64(len(graph.nodes) + node.score)
    link = links[np.uint64(variable)]
    link.next, link.previous = links[head].next, head
    links[link.next].previous = links[head].next = variable


@inlined
def _dequeue(graph: Quotient, variable: Index) -> None:
    """A variable that is held is a ring of its own, and stays one."""
    link: Record = graph.links[variable]
    graph.links[link.next].previous, graph.links[link.previous].next = link.previous, link.next


@inlined
def _form_element(graph: Quotient, pivot: int, pool_end: int) -> None:
    """List all that the pivot reaches at the end of the pool, and absorb the elements that it was in."""
    nodes, pool, new = graph.nodes, graph.pool, graph.nodes[pivot]
    _dequeue(graph, np.uint64(pivot))
    new.weight, degree, end = 0, 0, pool_end
    for step in range(new.elements + 1):
        first, last = new.start + new.elements, new.start + new.length
        if step < new.elements:
            old = nodes[pool[np.uint64(new.start + step)]]
            first, last = old.start, old.start + old.length
            old.degree, old.length = NONE, 0
        for at in _span(first, last):
            variable = nodes[pool[at]]
            if variable.weight > 0 and variable.pivot != pivot:
                variable.pivot, degree = pivot, degree + variable.weight
                prefetch(pool, variable.start)
                _dequeue(graph, pool[at])
                pool[np.uint64(end)], end = pool[at], end + 1
    new.start, new.length, new.degree = pool_end, end - pool_end, degree


@inlined
def _measure_outsides(graph: Quotient, pivot: int) -> None:
    """For each element that overlaps the new one, find the weight of the part that does not."""
    nodes, pool = graph.nodes, graph.pool
    for member in _list_of(nodes[pivot]):
        variable = nodes[pool[member]]
        for at in _span(variable.start, variable.start + variable.elements):
            element = nodes[pool[at]]
            element.outside = (element.outside if element.pivot == pivot else element.degree) - variable.weight
            element.pivot = pivot


@inlined
def _prune_lists(graph: Quotient, pivot: int) -> int:
    """Put the new element in its variables' lists in place of all that it covers, and hash those lists.

    A variable left with nothing else is eliminated along with the pivot. Returns the weight of those.
    """
    nodes, pool, eliminated = graph.nodes, graph.pool, 0
    for member in _list_of(nodes[pivot]):
        index = as_int64(pool[member])
        variable = nodes[pool[member]]
        end, outside, checksum = variable.start, 0, 0
        for at in _span(variable.start, variable.start + variable.elements):
            element, name = nodes[pool[at]], as_int64(pool[at])
            if element.outside > 0:
                pool[np.uint64(end)], end, outside, checksum = name, end + 1, outside + element.outside, checksum + name
            else:
                element.degree, element.length = NONE, 0
        elements_end = end
        for at in _span(variable.start + variable.elements, variable.start + variable.length):
            neighbour, name = nodes[pool[at]], as_int64(pool[at])
            if neighbour.weight > 0 and neighbour.pivot != pivot:
                pool[np.uint64(end)], end = name, end + 1
                outside, checksum = outside + neighbour.weight, checksum + name

        if outside == 0 and not variable.is_held:
            eliminated += variable.weight
            _join(nodes, pivot, index)
        else:
            # There is room: the list has lost the pivot, or an element that held it.
            pool[np.uint64(end)], pool[np.uint64(elements_end)] = pool[np.uint64(elements_end)], pivot
            variable.elements, variable.length = elements_end + 1 - variable.start, end + 1 - variable.start
            variable.outside = min(outside, variable.degree)
            variable.hash = bucket = np.uint64(checksum & (len(graph.by_hash) - 1))
            variable.next, graph.by_hash[bucket] = graph.by_hash[bucket], index
    nodes[pivot].degree -= eliminated
    return eliminated


@inlined
def _join(nodes: Table, leader: int, variable: int) -> None:
    """Retire a variable, and splice its ring into the leader's so that they are eliminated together."""
    nodes[variable].weight, nodes[variable].length = 0, 0
    nodes[leader].follower, nodes[variable].follower = nodes[variable].follower, nodes[leader].follower


@inlined
def _merge_indistinguishable(graph: Quotient, pivot: int, stamp: int) -> int:
    """Merge those variables of the new element that have equal lists, and return the latest stamp used.

    Only variables in one hash bucket can be equal. The first one's list is stamped, and the others are checked against
    the stamps.
    """
    nodes, pool = graph.nodes, graph.pool
    for member in _list_of(nodes[pivot]):
        if nodes[pool[member]].weight == 0:
            continue
        bucket = np.uint32(nodes[pool[member]].hash)
        first, graph.by_hash[bucket] = as_int64(graph.by_hash[bucket]), NONE
        while first != NONE and nodes[first].next != NONE:
            leader, stamp = nodes[first], stamp % 0x7FFFFFFF + 1
            for at in _list_of(leader):
                nodes[pool[at]].seen = stamp
            other = as_int64(leader.next)
            while other != NONE and leader.weight > 0:
                other_node = nodes[other]
                at, end = other_node.start, other_node.start + other_node.length
                while other_node.length == leader.length and at < end and nodes[pool[at]].seen == stamp:
                    at += 1
                if at == end and other_node.weight > 0 and other_node.stage == leader.stage:
                    leader.weight += other_node.weight
                    _join(nodes, first, other)
                other = other_node.next
            first = leader.next
    return stamp


@inlined
def _requeue(graph: Quotient, pivot: int, remaining: int) -> int:
    """Give the new element's surviving variables their degrees. Returns their least score."""
    new, pool, least = graph.nodes[pivot], graph.pool, remaining
    end = new.start
    for member in _list_of(new):
        index = as_int64(pool[member])
        variable = graph.nodes[pool[member]]
        if variable.weight > 0:
            variable.degree = min(variable.outside + new.degree, remaining) - variable.weight
            variable.clique = new.degree - variable.weight
            _enqueue(graph, index)
            least = least if variable.is_held else min(least, variable.score)
            pool[np.uint64(end)], end = index, end + 1
    new.length = end - new.start
    return least


@inlined
def _compact(graph: Quotient, pool_end: int) -> int:
    """Close the gaps between the lists. Returns the new end of the pool."""
    nodes, pool = graph.nodes, graph.pool
    for index in range(len(nodes)):
        if nodes[index].length > 0:  # a negative head marks a live list, and `start` holds the real head meanwhile
            head = nodes[index].start
            nodes[index].start, pool[head] = pool[head], ~index
    at = end = 0
    while at < pool_end:
        if np.int32(pool[at]) >= 0:
            at += 1
            continue
        node = nodes[~np.int32(pool[at])]
        pool[at], node.start = node.start, end
        for _ in range(node.length):
            pool[end], end, at = pool[at], end + 1, at + 1
    return end
