"""Choosing an ordering.

"auto" starts with minimum fill, which is cheap. It tries another ordering only if the time that this may save over the
expected steps exceeds the time that it takes, and keeps whichever the cost model predicts to be faster. On a large mesh
the outcome is known once the first separator is, so there it goes straight to nested dissection.

Spare threads start on orderings that may turn out not to be needed. That never changes the choice.
"""

from typing import NamedTuple

import numpy as np

from cholsolve.ordering.amd import DAMPED_FILL, DEGREE, MEAN_FILL, amd_order
from cholsolve.ordering.candidates import Candidate, Candidates, step_time
from cholsolve.ordering.dense_rows import dense_rows
from cholsolve.ordering.dissection import Dissection
from cholsolve.ordering.level_sets import guess_separator
from cholsolve.ordering.metis import metis_order
from cholsolve.ordering.supervariables import Compressed, compress, tree_in_order
from cholsolve.records import Graph, Ints, Order, Ordering
from cholsolve.symbolic.cost import PER_FLOP
from cholsolve.symbolic.indexing import sizes_of


class Price(NamedTuple):
    """What another ordering costs, in the units of symbolic/cost.py, and the share of the flops that it may save."""

    per_vertex: float
    per_edge: float
    saves: float

    def is_repaid(self, compressed: Compressed, flops: float) -> bool:
        cost = self.per_vertex * len(compressed.weights) + self.per_edge * len(compressed.graph.indices)
        return PER_FLOP * flops * self.saves > cost


DISSECTION, SECOND_GREEDY = Price(800.0, 120.0, saves=0.5), Price(400.0, 10.0, saves=0.1)
DISSECTION_INSTEAD = Price(400.0, 110.0, saves=0.5)  # of minimum fill, whose time it spares
BARELY = 8  # times its price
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
    if ordering in ("dissection", "metis", "amd"):
        return Ordering(ordering, compressed.tree_of(_order_by(ordering, compressed, threads)))
    candidates = Candidates(compressed, threads)
    if ordering == "auto":
        best = _best_of(candidates, steps)
    else:  # no score wins everywhere
        best = min(candidates.greedy(MEAN_FILL), candidates.greedy(DAMPED_FILL), key=step_time)
    return Ordering(best.name, compressed.tree_of(best.order))


def _order_by(method: str, compressed: Compressed, threads: int) -> Order:
    arguments = compressed.graph, compressed.weights, compressed.is_last
    if method == "dissection":
        return Dissection(*arguments).order(threads)
    return Order(metis_order(*arguments)) if method == "metis" else amd_order(*arguments, DEGREE)


def _best_of(candidates: Candidates, steps: int) -> Candidate:
    compressed = candidates.compressed

    def dissection_may_pay() -> bool:
        flops = steps * candidates.greedy(MEAN_FILL).flops
        # Dense rows add the same flops to any ordering, which leaves less to save.
        return DISSECTION.is_repaid(compressed, flops) and (
            DISSECTION.is_repaid(compressed, flops / 4) or not dense_rows(compressed.graph).any()
        )

    def look_ahead() -> bool:
        """On a thread of its own. Where dissection barely pays it seldom wins, and the second score is then tried."""
        flops = steps * candidates.greedy(MEAN_FILL).flops
        if SECOND_GREEDY.is_repaid(compressed, flops) and not DISSECTION.is_repaid(compressed, flops / BARELY):
            candidates.greedy(DAMPED_FILL)
        return dissection_may_pay()

    if _looks_like_large_mesh(compressed, steps):
        if _clearly_wins(candidates.dissection.separators.cut_largest(), compressed, steps):
            return candidates.dissected()
        if candidates.threads > 1:
            candidates.dissection.separators.cut_all(candidates.threads, look_ahead)
    best = greedy = candidates.greedy(MEAN_FILL)
    if dissection_may_pay():
        best = min(best, candidates.dissected(), key=step_time)
    if SECOND_GREEDY.is_repaid(compressed, steps * best.flops) and step_time(greedy) < CLOSE * step_time(best):
        best = min(best, candidates.greedy(DAMPED_FILL), key=step_time)
    return best


def _looks_like_large_mesh(compressed: Compressed, steps: int) -> bool:
    graph, n = compressed.graph, len(compressed.weights)
    if n < LARGE_MESH or sizes_of(graph.indptr).max() * n > MESH_DEGREES * len(graph.indices):
        return False
    guess = guess_separator(graph)
    return guess >= LARGE_SEPARATOR and _is_repaid_by(guess * compressed.weights.mean(), compressed, steps)


def _clearly_wins(separator: Ints, compressed: Compressed, steps: int) -> bool:
    """Whether the first separator is large, but no larger than that of a mesh in three dimensions."""
    weight = float(compressed.weights[separator].sum())
    is_large = LARGE_SEPARATOR <= len(separator) <= 3 * len(compressed.weights) ** (2 / 3)
    return is_large and _is_repaid_by(weight, compressed, steps)


def _is_repaid_by(separator_weight: float, compressed: Compressed, steps: int) -> bool:
    return DISSECTION_INSTEAD.is_repaid(compressed, steps * FLOPS_PER_CUBE * separator_weight**3)


def given_order(n: int, ordering: str | Ints, last: Ints) -> Ints:
    """A permutation or "natural", with the `last` unknowns moved to the end."""
    perm = np.arange(n, dtype=np.int32) if isinstance(ordering, str) else ordering
    return np.concatenate([perm[~np.isin(perm, last)], last])
