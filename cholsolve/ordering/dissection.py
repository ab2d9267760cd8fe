"""Nested dissection (George, 1973), finished by minimum fill (Ashcraft and Liu, 1998). It takes O(edges log n) time.

A separator is a set of vertices whose removal splits the graph. If it is eliminated last, the two sides cause no fill
in each other. Each side is split again in the same way, until the parts are small.

The separators do not fix the order by themselves. They only give each vertex a stage: first the vertices that lie in no
separator, and then the separators from the deepest to the topmost, a few levels at a time. Minimum fill then orders
each stage, and it sees the later stages as neighbours while it does so.

The top stage cuts the graph into domains that do not touch. They are ordered in batches that fit the cache, on any
number of threads. To the top stage, an eliminated domain is then no different from one eliminated vertex.
"""

from functools import partial
from itertools import pairwise

import numpy as np

from cholsolve.ordering.amd import DAMPED_FILL, order_in_stages, with_dense_rows
from cholsolve.ordering.dense_rows import dense_rows
from cholsolve.ordering.separators import LEVELS_PER_STAGE, Separators
from cholsolve.records import NONE, Flags, Graph, Ints, Order
from cholsolve.runtime.jit import kernel
from cholsolve.runtime.jobs import results_of
from cholsolve.runtime.scratch import filled
from cholsolve.symbolic.graph import adjacency
from cholsolve.symbolic.indexing import offsets, owners, ranges, sorting_order

BATCH = 2048  # vertices, or one domain if that has more
TOP, DENSE = 0, 1  # they come before the batches of domains


class Dissection:
    """`weights` says how many unknowns each vertex stands for."""

    def __init__(self, graph: Graph, weights: Ints, is_last: Flags) -> None:
        self._graph, self._weights, self._is_last, self._is_dense = graph, weights, is_last, dense_rows(graph)
        self.separators = Separators(graph, weights, is_last | self._is_dense)

    def order(self, threads: int) -> Order:
        """Order the vertices that are not last."""
        self.separators.cut_all(threads)
        level, domain = self.separators.level, self.separators.domain
        batch = domain // BATCH + DENSE + 1
        batch[(level.view(np.uint32) < LEVELS_PER_STAGE) | self._is_last] = TOP
        batch[self._is_dense] = DENSE
        members, bounds = sorting_order(batch), offsets(np.bincount(batch, minlength=DENSE + 1))
        rank = np.empty_like(members)
        rank[members] = np.arange(len(members))
        calls = [partial(self._order_top, members[: bounds[1]], batch, rank)]
        for first, end in pairwise(np.unique(bounds[DENSE + 1 :]).tolist()):
            calls.append(partial(self._order_batch, members, rank, bounds[1], first, end))
        top, *batches = results_of(calls, threads)
        order, counts = map(np.concatenate, zip(*batches, top, strict=True))
        if not self._is_dense.any():
            return Order(order, counts)
        return with_dense_rows(self._graph, self._weights, self._is_last, self._is_dense, order, DAMPED_FILL)

    def _order_batch(self, members: Ints, rank: Ints, num_top: int, first: int, end: int) -> Order:
        own = members[first:end]
        edges = int((self._graph.indptr[own + 1] - self._graph.indptr[own]).sum())
        most = len(own) + min(num_top, edges)
        local = Graph(np.zeros(most + 1, np.int64), np.empty(2 * edges + 1, np.int32))
        vertices = np.empty(most, np.int32)
        vertices[: len(own)] = own
        count = _copy_with_rim(self._graph, rank, (num_top, first, end), vertices, local)
        stage, level = np.full(count, NONE), self.separators.level[own] // LEVELS_PER_STAGE
        stage[: len(own)] = np.where(level == NONE, 0, level.max() + 1 - level)
        local = Graph(local.indptr[: count + 1], local.indices[: local.indptr[count]])
        order, counts = order_in_stages(local, self._weights[vertices[:count]], stage, DAMPED_FILL)
        return Order(own[order], counts)

    def _order_top(self, top: Ints, batch: Ints, rank: Ints) -> Order:
        indptr, indices = self._graph
        degrees = indptr[top + 1] - indptr[top]
        rows, neighbours = owners(degrees), indices[ranges(indptr[top], degrees)]
        columns, in_domain = rank[neighbours], batch[neighbours] > DENSE
        domains, columns[in_domain] = np.unique(self.separators.domain[neighbours[in_domain]], return_inverse=True)
        columns[in_domain] += len(top)
        is_kept = in_domain | (columns < rows)
        graph = adjacency(len(top) + len(domains), rows[is_kept], columns[is_kept])
        stage = np.append(np.where(self._is_last[top], NONE, 1), np.zeros(len(domains), int))
        weights = np.append(self._weights[top], np.ones(len(domains), int))
        order, counts = np.array(order_in_stages(graph, weights, stage, DAMPED_FILL))[:, len(domains) :]
        return Order(top[order], counts)


@kernel
def _copy_with_rim(graph: Graph, rank: Ints, ranks: tuple[int, int, int], vertices: Ints, local: Graph) -> int:
    """Copy the edges of the vertices whose rank is in `first:end`. Their neighbours in the top stage are appended.

    Returns the number of vertices.
    """
    num_top, first, end = ranks
    name_of_top, count, done, edges = filled(num_top, NONE, np.int32), end - first, 0, 0
    while done < count:
        for at in range(np.uint64(graph.indptr[vertices[done]]), np.uint64(graph.indptr[vertices[done] + 1])):
            other = rank[np.uint32(graph.indices[at])]
            if first <= other < end:
                local.indices[np.uint64(edges)], edges = other - first, edges + 1
            elif other < num_top and done < end - first:
                if name_of_top[other] == NONE:
                    name_of_top[other], vertices[count], count = count, graph.indices[at], count + 1
                local.indices[edges], edges = name_of_top[other], edges + 1
        done += 1
        local.indptr[done] = edges
    return count
