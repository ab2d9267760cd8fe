"""What a step costs with an exact factor and with an inexact one, by the cost model."""

from typing import NamedTuple

import numpy as np

from cholsolve.records import Dtype
from cholsolve.structure.record import Structure
from cholsolve.structure.steps import schedule_of
from cholsolve.symbolic.cost import iteration_time, solve_time
from cholsolve.symbolic.layout import panel_sizes
from cholsolve.symbolic.row_blocks import compressed_panels

SINGLE_TIME, SINGLE_TRAFFIC = 0.55, 0.6  # beside double precision
SHRINKS_FROM = 600.0  # rows; a taller panel keeps about the cube root of this over its height
TIME_EXPONENT = 1.5  # a factor that keeps a share of its entries takes about this power of its time


class Costs(NamedTuple):
    """Of one matrix, in nanoseconds."""

    factor: float
    stored: float  # what a solve reads, in numbers of double precision
    n: int
    entries: int
    iterations: int = 0  # for each solve

    def iteration(self, columns: int = 1) -> float:
        return iteration_time(self.stored, self.n, self.entries, columns)

    def solve(self, columns: int = 1) -> float:
        return self.iterations * self.iteration(columns) or solve_time(self.stored, self.n, columns)

    def total(self, solves: int, columns: int) -> float:
        return self.factor + solves * self.solve(columns)


def exact_costs(structure: Structure) -> Costs:
    schedule_of(structure)
    return Costs(
        structure.refactor_time(), structure.storage_size, structure.n, structure.pattern.symmetry.indptr.item(-1)
    )


def inexact_costs(structure: Structure, dtype: Dtype, size: float, probes: int, iterations: int) -> Costs:
    """For a factor of `size` numbers. `probes` are the iterations that prove the matrix definite."""
    exact, is_single = exact_costs(structure), dtype.char in "fF"
    time = exact.factor * (size / exact.stored) ** TIME_EXPONENT * (SINGLE_TIME if is_single else 1)
    costs = exact._replace(stored=size * (SINGLE_TRAFFIC if is_single else 1), iterations=iterations)
    return costs._replace(factor=time + (probes + 0.5) * costs.iteration())


def compressed_size(structure: Structure) -> float:
    """A guess, from the pattern alone."""
    panels = schedule_of(structure).layout.panels
    kept = np.where(compressed_panels(panels), np.minimum(np.cbrt(SHRINKS_FROM / panels["height"]), 1), 1)
    return float((kept * panel_sizes(panels)).sum())
