"""Choosing an ordering.

"auto" starts with minimum fill, which is cheap. It tries another ordering only if the time that this may save over the
expected steps exceeds the time that it takes, and keeps whichever the cost model predicts to be faster.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from cholsolve.ordering.amd import DAMPED_FILL, MEAN_FILL, amd_order
from cholsolve.ordering.dense_rows import dense_rows
from cholsolve.ordering.dissection import dissection_order
from cholsolve.ordering.metis import metis_order
from cholsolve.ordering.supervariables import Compressed, Method, compress, tree_in_order
from cholsolve.records import EliminationTree, Graph, Ints, Ordering
from cholsolve.symbolic.cost import PER_COLUMN, PER_FLOP, PER_STORED_ENTRY
from cholsolve.symbolic.counts import flops_of


class Candidate(NamedTuple):
    """An ordering that may beat the best so far, and what it costs in the units of symbolic/cost.py."""

    name: str
    method: Method
    per_vertex: float
    per_edge: float
    saves: float  # the share of the flops that it may save


DISSECTION = Candidate("dissection", dissection_order, 1000.0, 200.0, saves=0.5)
SECOND_GREEDY = Candidate(
    "amf", partial(amd_order, score=DAMPED_FILL), 400.0, 10.0, saves=0.1
)  # no score wins everywhere
BY_NAME: dict[str, Method] = {"amd": amd_order, "dissection": dissection_order, "metis": metis_order}
MANY_STEPS = 64  # an ordering is tried if it could pay for itself within this many refactorizations
CLOSE = 1.1  # a greedy ordering that is further behind gets no second try


def choose_ordering(graph: Graph, ordering: str | Ints, last: Ints, steps: int) -> Ordering:
    """The name of the ordering used, and its tree. "auto" expects the pattern to be factored `steps` times."""
    if not isinstance(ordering, str):
        return Ordering("given", _keeping_order(graph, ordering, last))
    if ordering == "natural":
        return Ordering(ordering, _keeping_order(graph, np.arange(len(graph.indptr) - 1, dtype=np.int32), last))
    compressed = compress(graph, last)
    if ordering in BY_NAME:
        return Ordering(ordering, compressed.ordered_by(BY_NAME[ordering]))
    greedy = compressed.ordered_by(partial(amd_order, score=MEAN_FILL))
    if ordering == "amf":
        return Ordering(ordering, min(greedy, compressed.ordered_by(SECOND_GREEDY.method), key=_step_time))
    # Dense rows add the same flops to any ordering, which leaves less to save.
    dissection = DISSECTION._replace(saves=DISSECTION.saves / 4) if dense_rows(compressed.graph).any() else DISSECTION
    best = _better_of(Ordering("amf", greedy), dissection, compressed, steps)
    if _step_time(greedy) < CLOSE * _step_time(best.tree):
        best = _better_of(best, SECOND_GREEDY, compressed, steps)
    return best


def _better_of(best: Ordering, candidate: Candidate, compressed: Compressed, steps: int) -> Ordering:
    cost = candidate.per_vertex * len(compressed.weights) + candidate.per_edge * len(compressed.graph.indices)
    if steps * PER_FLOP * flops_of(best.tree) * candidate.saves <= cost:
        return best
    tree = compressed.ordered_by(candidate.method)
    return Ordering(candidate.name, tree) if _step_time(tree) < _step_time(best.tree) else best


def _keeping_order(graph: Graph, perm: Ints, last: Ints) -> EliminationTree:
    return tree_in_order(graph, np.concatenate([perm[~np.isin(perm, last)], last]))


def _step_time(tree: EliminationTree) -> float:
    return (
        PER_COLUMN * len(tree.perm)
        + PER_STORED_ENTRY * float(tree.colcount.sum(dtype=np.int64))
        + PER_FLOP * flops_of(tree)
    )
