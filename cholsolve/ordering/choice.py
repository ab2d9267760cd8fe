"""Choosing an ordering.

"auto" starts with minimum fill, which is cheap. It tries another ordering only if the time that this may save over the
expected steps exceeds the time that it takes, and keeps whichever the cost model predicts to be faster. On a large mesh
the outcome is known once the first separator is, so there it goes straight to nested dissection.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from cholsolve.ordering.amd import DAMPED_FILL, DEGREE, MEAN_FILL, Score, amd_order
from cholsolve.ordering.dense_rows import dense_rows
from cholsolve.ordering.dissection import Dissection
from cholsolve.ordering.metis import metis_order
from cholsolve.ordering.supervariables import Compressed, compress, tree_in_order
from cholsolve.records import Graph, Ints, Ordering
from cholsolve.symbolic.cost import PER_COLUMN, PER_FLOP, PER_STORED_ENTRY
from cholsolve.symbolic.counts import flops_of


class Price(NamedTuple):
    """What another ordering costs, in the units of symbolic/cost.py, and the share of the flops that it may save."""

    per_vertex: float
    per_edge: float
    saves: float

    def is_repaid(self, compressed: Compressed, flops: float) -> bool:
        cost = self.per_vertex * len(compressed.weights) + self.per_edge * len(compressed.graph.indices)
        return PER_FLOP * flops * self.saves > cost


DISSECTION, SECOND_GREEDY = Price(800.0, 120.0, saves=0.5), Price(400.0, 10.0, saves=0.1)
MANY_STEPS = 64  # an ordering is tried if it could pay for itself within this many refactorizations
CLOSE = 1.1  # a greedy ordering that is further behind gets no second try
LARGE_MESH, LARGE_SEPARATOR = 8000, 200  # vertices; below these, minimum fill often wins
MESH_DEGREES = 6  # times the mean, which no vertex of a mesh exceeds
FLOPS_PER_CUBE = 5  # of the first separator's weight; a mesh takes at least about this many


def choose_ordering(
    graph: Graph, ordering: str | Ints, last: Ints, steps: int, threads: int = 1, partner: Ints | None = None
) -> Ordering:
    """The name of the ordering used, and its tree. "auto" expects the pattern to be factored `steps` times."""
    if not isinstance(ordering, str) or ordering == "natural":
        tree = tree_in_order(graph, given_order(len(graph.indptr) - 1, ordering, last))
        return Ordering(ordering if isinstance(ordering, str) else "given", tree)
    compressed = compress(graph, last, partner)
    if ordering == "auto":
        return _best_ordering(compressed, steps, threads)
    if ordering == "dissection":
        return _dissected(compressed, None, threads)
    if ordering == "amf":  # no score wins everywhere
        return min(_greedy(compressed, MEAN_FILL), _greedy(compressed, DAMPED_FILL), key=_step_time)
    return Ordering(
        ordering, compressed.ordered_by(metis_order if ordering == "metis" else partial(amd_order, score=DEGREE))
    )


def _best_ordering(compressed: Compressed, steps: int, threads: int) -> Ordering:
    begun = _dissection_of(compressed) if _looks_like_large_mesh(compressed.graph) else None
    if begun is not None and _clearly_wins(begun, compressed, steps):
        return _dissected(compressed, begun, threads)
    best = greedy = _greedy(compressed, MEAN_FILL)
    flops = steps * flops_of(greedy.tree)
    # Dense rows add the same flops to any ordering, which leaves less to save.
    if DISSECTION.is_repaid(compressed, flops) and (
        DISSECTION.is_repaid(compressed, flops / 4) or not dense_rows(compressed.graph).any()
    ):
        best = min(best, _dissected(compressed, begun, threads), key=_step_time)
        flops = steps * flops_of(best.tree)
    if SECOND_GREEDY.is_repaid(compressed, flops) and _step_time(greedy) < CLOSE * _step_time(best):
        best = min(best, _greedy(compressed, DAMPED_FILL), key=_step_time)
    return best


def _looks_like_large_mesh(graph: Graph) -> bool:
    n = len(graph.indptr) - 1
    return n >= LARGE_MESH and bool(np.diff(graph.indptr).max() * n <= MESH_DEGREES * len(graph.indices))


def _clearly_wins(dissection: Dissection, compressed: Compressed, steps: int) -> bool:
    """Whether the first separator is large, but no larger than that of a mesh in three dimensions."""
    n, weights = len(compressed.weights), compressed.weights

    def is_repaid(weight: float) -> bool:
        return DISSECTION.is_repaid(compressed, steps * FLOPS_PER_CUBE * weight**3)

    if (guess := dissection.separators.guess_size()) < LARGE_SEPARATOR or not is_repaid(guess * weights.mean()):
        return False
    separator = dissection.separators.cut_largest()
    return LARGE_SEPARATOR <= len(separator) <= 3 * n ** (2 / 3) and is_repaid(float(weights[separator].sum()))


def _greedy(compressed: Compressed, score: Score) -> Ordering:
    return Ordering("amf", compressed.ordered_by(partial(amd_order, score=score)))


def _dissection_of(compressed: Compressed) -> Dissection:
    return Dissection(compressed.graph, compressed.weights, compressed.is_last)


def _dissected(compressed: Compressed, begun: Dissection | None, threads: int) -> Ordering:
    return Ordering("dissection", compressed.completed((begun or _dissection_of(compressed)).order(threads)))


def given_order(n: int, ordering: str | Ints, last: Ints) -> Ints:
    """A permutation or "natural", with the `last` unknowns moved to the end."""
    perm = np.arange(n, dtype=np.int32) if isinstance(ordering, str) else ordering
    return np.concatenate([perm[~np.isin(perm, last)], last])


def _step_time(ordering: Ordering) -> float:
    tree = ordering.tree
    entries = float(tree.colcount.sum(dtype=np.int64))
    return PER_COLUMN * len(tree.perm) + PER_STORED_ENTRY * entries + PER_FLOP * flops_of(tree)
