"""Choosing an ordering."""

import numpy as np

from cholsolve.ordering.amd import amd_order
from cholsolve.ordering.metis import metis_order
from cholsolve.ordering.twins import Compressed
from cholsolve.records import EliminationTree, Graph, Ints
from cholsolve.symbolic.cost import PER_COLUMN, PER_FLOP, PER_STORED_ENTRY
from cholsolve.symbolic.counts import counted_tree, flops_of

# What METIS costs in the units of symbolic/cost.py.
METIS_PER_VERTEX, METIS_PER_EDGE = 4000.0, 100.0
MANY_STEPS = 64  # METIS is tried if it could pay for itself within this many refactorizations


def choose_ordering(graph: Graph, ordering: str | Ints, last: Ints, steps: int) -> tuple[str, EliminationTree]:
    """The name of the ordering used, and its tree. "auto" expects the pattern to be factored `steps` times."""
    if not isinstance(ordering, str):
        return "given", _keeping_order(graph, ordering, last)
    if ordering == "natural":
        return ordering, _keeping_order(graph, np.arange(len(graph.indptr) - 1, dtype=np.int32), last)
    compressed = Compressed(graph, last)
    if ordering != "auto":
        return ordering, compressed.ordered_by(amd_order if ordering == "amd" else metis_order)

    by_degree = compressed.ordered_by(amd_order)
    metis_time = METIS_PER_VERTEX * len(compressed.weights) + METIS_PER_EDGE * len(compressed.graph.indices)
    if steps * _hoped_for_saving(by_degree) < metis_time:
        return "amd", by_degree
    by_dissection = compressed.ordered_by(metis_order)
    return ("amd", by_degree) if _step_time(by_degree) < _step_time(by_dissection) else ("metis", by_dissection)


def _keeping_order(graph: Graph, perm: Ints, last: Ints) -> EliminationTree:
    return counted_tree(graph, np.concatenate([perm[~np.isin(perm, last)], last]), np.ones(len(perm), np.int64))


def _step_time(tree: EliminationTree) -> float:
    return (
        PER_COLUMN * len(tree.perm)
        + PER_STORED_ENTRY * float(tree.colcount.sum(dtype=np.int64))
        + PER_FLOP * flops_of(tree)
    )


def _hoped_for_saving(tree: EliminationTree) -> float:
    """Where nested dissection wins, it does so by saving about half of the flops."""
    return PER_FLOP * flops_of(tree) / 2
