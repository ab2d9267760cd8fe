"""Choosing an ordering."""

from functools import partial

import numpy as np

from cholsolve.ordering.amd import DAMPED_FILL, MEAN_FILL, amd_order
from cholsolve.ordering.metis import metis_order
from cholsolve.ordering.twins import Compressed
from cholsolve.records import EliminationTree, Graph, Ints
from cholsolve.symbolic.cost import PER_COLUMN, PER_FLOP, PER_STORED_ENTRY
from cholsolve.symbolic.counts import counted_tree, flops_of

# What METIS costs in the units of symbolic/cost.py.
METIS_PER_VERTEX, METIS_PER_EDGE = 4000.0, 100.0
METIS_SAVES = 0.5  # of the flops, where it wins
RETRY_SAVES, RETRY_COSTS = 0.1, 0.1  # a second greedy ordering: of the flops, and of the time for METIS
MANY_STEPS = 64  # an ordering is tried if it could pay for itself within this many refactorizations


def choose_ordering(graph: Graph, ordering: str | Ints, last: Ints, steps: int) -> tuple[str, EliminationTree]:
    """The name of the ordering used, and its tree. "auto" expects the pattern to be factored `steps` times."""
    if not isinstance(ordering, str):
        return "given", _keeping_order(graph, ordering, last)
    if ordering == "natural":
        return ordering, _keeping_order(graph, np.arange(len(graph.indptr) - 1, dtype=np.int32), last)
    compressed = Compressed(graph, last)
    if ordering in ("amd", "metis"):
        return ordering, compressed.ordered_by(amd_order if ordering == "amd" else metis_order)

    greedy = compressed.ordered_by(partial(amd_order, score=MEAN_FILL))
    metis_time = METIS_PER_VERTEX * len(compressed.weights) + METIS_PER_EDGE * len(compressed.graph.indices)
    flop_time = steps * PER_FLOP * flops_of(greedy)
    if ordering == "auto" and flop_time * METIS_SAVES > metis_time:
        dissected = compressed.ordered_by(metis_order)
        if _step_time(dissected) < _step_time(greedy):
            return "metis", dissected
    if ordering == "amf" or flop_time * RETRY_SAVES > RETRY_COSTS * metis_time:  # neither score wins everywhere
        greedy = min(greedy, compressed.ordered_by(partial(amd_order, score=DAMPED_FILL)), key=_step_time)
    return "amf", greedy


def _keeping_order(graph: Graph, perm: Ints, last: Ints) -> EliminationTree:
    return counted_tree(graph, np.concatenate([perm[~np.isin(perm, last)], last]), np.ones(len(perm), np.int64))


def _step_time(tree: EliminationTree) -> float:
    return (
        PER_COLUMN * len(tree.perm)
        + PER_STORED_ENTRY * float(tree.colcount.sum(dtype=np.int64))
        + PER_FLOP * flops_of(tree)
    )
