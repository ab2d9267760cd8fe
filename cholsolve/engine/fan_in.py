"""The engine that spreads a factor over ranks. It brings values and vectors from their rows to their columns of L."""

from collections.abc import Callable

import numpy as np

from cholsolve.engine.base import Engine, Pivots, schedule_for
from cholsolve.engine.mapping import group_sizes, map_to_ranks
from cholsolve.engine.parts import Cutter
from cholsolve.engine.rank_jobs import RankJobs
from cholsolve.engine.storage import DenseStore, require_memory
from cholsolve.inputs.options import FactorOptions
from cholsolve.inputs.rows import SpreadRows
from cholsolve.numeric.method import Progress
from cholsolve.ranks.mpi import Scatter
from cholsolve.records import NONE, UNSYMMETRIC, Dtype, Floats, Ints, Values
from cholsolve.runtime.heap import return_freed_memory
from cholsolve.runtime.threads import NO_COLUMN
from cholsolve.structure.record import Structure


class FanIn(Engine):
    """Only the first rank has the structure. The result of a forward solve is numbered like the unknowns."""

    def __init__(
        self, rows: SpreadRows, structure: Structure | None, options: FactorOptions, dtype: Dtype, product: int
    ) -> None:
        super().__init__(team := rows.team, options, dtype, product)
        self._rows, self.structure, cutter, shares = rows, structure, None, None
        if structure is not None:
            layout = schedule_for(structure, options, product, is_serial=False).layout
            cutter = Cutter(structure, layout, mapping := map_to_ranks(layout, team.size))
            stored = np.bincount(mapping.owner, group_sizes(layout.panels, mapping.first_panel), team.size)
            shares = tuple(stored / stored.sum())
        self.shares, part = team.first(shares) or (), team.hand_out(cutter.part if cutter else None)
        self._columns, self._unknowns = part.columns, part.unknowns
        self._entries = Scatter(team, rows.indptr[-1], part.origins)
        vectors = self._vectors = Scatter(team, len(rows), np.where(part.is_owned, part.unknowns, NONE))
        cutter, part = None, part._replace(origins=part.origins[:0].copy())
        return_freed_memory(size := part.storage_size * dtype.itemsize * (2 if product == UNSYMMETRIC else 1))
        require_memory(size, f"rank {team.rank}'s part of the factor")
        sources = part.schedule.layout.sources
        self.store = DenseStore(part.schedule, part.storage_size, dtype, product, sources + len(sources))
        self.solver = self._jobs = RankJobs(
            team, part, self.store, self.backend_for(self.store.layout), vectors, product
        )

    def run(self, values: Values, may_reuse: bool, progress: Progress | None) -> Pivots:
        rows, data = self._rows, values.data
        if values.scales is None:
            self._values = data.copy()
        else:
            data = (
                data
                * values.scales[0].repeat(np.diff(rows.indptr))
                * rows.halo.widened(values.scales[1])[rows.graph.indices]
            )
        entries = [
            self._entries.fetch(each)
            for each in ([data, rows.mirrored(data)] if self.product == UNSYMMETRIC else [data])
        ]
        failed, is_weak = self._jobs.factor(self.store.operands(Values(np.concatenate(entries), True, values.shift)))
        failure = None if failed == NO_COLUMN else (self._columns[failed], int(self._unknowns[failed]))
        failures, are_weak = zip(*self.team.share((failure, is_weak)), strict=True)
        return Pivots(min(filter(None, failures), default=(0, None))[1], any(are_weak))

    def rebuilt(self, change: Callable[[Structure], Structure], dtype: Dtype | None = None) -> "FanIn":
        return FanIn(
            self._rows, self.structure and change(self.structure), self.options, dtype or self.dtype, self.product
        )

    def values(self) -> Floats:
        return self._values

    def by_unknown(self, numbers: Floats) -> Floats:
        return self._vectors.send_back(numbers)

    as_half = by_unknown

    def by_column(self, numbers: Floats) -> Floats:
        return self._vectors.fetch(numbers)

    from_half = by_column

    def whole_columns(self, columns: Ints) -> Ints:
        return np.concatenate(self.team.share(self._columns[columns]))

    def unknown_at(self, index: int) -> int:
        return self._rows.halo.name_of(self._rows.halo.first + index)
