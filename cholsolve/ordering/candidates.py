"""The orderings that "auto" compares. Minimum fill knows its own column counts, so none needs a tree until it wins."""

from typing import NamedTuple

import numpy as np

from cholsolve.ordering.amd import Score, amd_order
from cholsolve.ordering.dissection import Dissection
from cholsolve.ordering.supervariables import Compressed
from cholsolve.records import Ints, Order
from cholsolve.runtime.jit import kernel
from cholsolve.symbolic.cost import PER_COLUMN, PER_FLOP, PER_STORED_ENTRY


class Candidate(NamedTuple):
    name: str
    order: Order
    columns: float
    entries: float
    flops: float


def step_time(candidate: Candidate) -> float:
    return PER_COLUMN * candidate.columns + PER_STORED_ENTRY * candidate.entries + PER_FLOP * candidate.flops


class Candidates:
    """Each is made when it is first asked for."""

    def __init__(self, compressed: Compressed, threads: int) -> None:
        self.compressed, self.threads = compressed, threads
        self._graph = compressed.graph, compressed.weights, compressed.is_last
        self._greedy: dict[Score, Candidate] = {}
        self._dissection: Dissection | None = None

    @property
    def dissection(self) -> Dissection:
        self._dissection = self._dissection or Dissection(*self._graph)
        return self._dissection

    def dissected(self) -> Candidate:
        return self._weighed("dissection", self.dissection.order(self.threads))

    def greedy(self, score: Score) -> Candidate:
        if score not in self._greedy:
            self._greedy[score] = self._weighed("amf", amd_order(*self._graph, score))
        return self._greedy[score]

    def _weighed(self, name: str, order: Order) -> Candidate:
        vertices, counts = order = self.compressed.counted(order)
        assert counts is not None
        return Candidate(name, order, *_sum_columns(vertices, counts, self.compressed.weights))


@kernel
def _sum_columns(vertices: Ints, counts: Ints, weights: Ints) -> tuple[float, float, float]:
    columns = entries = flops = 0.0
    for place in range(len(vertices)):
        weight = float(weights[np.uint32(vertices[place])])
        mean = counts[place] - (weight - 1) / 2
        columns, entries = columns + weight, entries + weight * mean
        flops += weight * (mean * mean + (weight * weight - 1) / 12)
    return columns, entries, flops
