"""The store of a factor that is only a preconditioner: in single precision, or compressed, or both."""

from typing import NamedTuple

import numpy as np

from cholsolve.engine.storage import DenseStore, require_memory, too_large
from cholsolve.numeric.low_rank import WORK
from cholsolve.records import DEFINITE, SLACK, Dtype, LowRank, Operands, Schedule, Values
from cholsolve.runtime.machine import available_bytes, fits_in_memory
from cholsolve.runtime.scratch import aligned_empty
from cholsolve.symbolic.layout import panel_sizes, storage_size
from cholsolve.symbolic.row_blocks import compressed_panels, compression_of

USABLE = 0.8  # of the memory that is free, since the iterations need some too


class Approximation(NamedTuple):
    dtype: Dtype
    tolerance: float = 0.0  # of compression, beside a unit diagonal


class InexactStore(DenseStore):
    """It holds the factor of a scaled matrix, and no copy of that.

    How small the blocks get shows only as they finish. So they are put end to end into room that would hold them dense,
    of which the rest is never touched and takes no memory.
    """

    is_inexact = True

    def __init__(self, schedule: Schedule, approximation: Approximation) -> None:
        (dtype, tolerance), panels = approximation, schedule.layout.panels
        plan = None
        if tolerance and (is_compressed := compressed_panels(panels)).any():
            plan = compression_of(schedule, is_compressed)
        self.schedule = schedule if plan is None else plan.schedule
        self._fixed_size = size = storage_size(panels) - SLACK if plan is None else plan.fixed_size
        self._end = np.array([size], np.int64)
        require_memory(size * dtype.itemsize, "the factor")
        if plan is not None:
            fits = fits_in_memory(int(plan.most_size * dtype.itemsize / USABLE))
            size = plan.most_size if fits else max(size, int(USABLE * available_bytes() / dtype.itemsize))
        super().__init__(self.schedule, size + SLACK, dtype, DEFINITE)
        self.pivoting = self.pivoting._replace(scale=(scale := np.ones(len(self.reciprocals))), row_scale=scale)
        if plan is not None:
            room = aligned_empty(int(panel_sizes(self.layout.panels).max()) + SLACK, dtype)
            numbers = self._end, np.full(1, tolerance, dtype), room, aligned_empty(WORK, dtype)
            self.low_rank = LowRank(plan.triangles, plan.first_block, plan.blocks, *numbers)

    def operands(self, values: Values) -> Operands:
        self._end[0] = self._fixed_size
        return super().operands(values)

    @property
    def size(self) -> int:
        """The numbers that the last run has stored."""
        return self._end.item()

    def require_fit(self) -> None:
        if self.size > len(self.storage) - SLACK:
            raise too_large(
                self.size * self.storage.itemsize, "the compressed factor", "or more, which is not free", compress=1e-2
            )
