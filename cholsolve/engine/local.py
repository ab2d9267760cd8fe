"""The engine that holds all of a factor in this process, and runs the method that the options select."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from cholsolve.comparison.column import by_columns
from cholsolve.comparison.ll import left_looking
from cholsolve.comparison.mf import multifrontal
from cholsolve.comparison.rl import right_looking
from cholsolve.engine.base import Engine, Pivots, schedule_for
from cholsolve.engine.inexact import InexactStore
from cholsolve.engine.storage import DenseStore, require_memory, too_large
from cholsolve.inputs.options import FactorOptions
from cholsolve.inputs.vectors import is_plain
from cholsolve.kernels.routines import ABSENT, with_compression
from cholsolve.numeric.incremental import Incremental
from cholsolve.numeric.inverse import inverse_entries
from cholsolve.numeric.method import Method, Progress
from cholsolve.numeric.rehearsal import Plan, rehearse
from cholsolve.numeric.schedule import Rlb
from cholsolve.numeric.simplicial import SimplicialRlb
from cholsolve.ranks.team import ALONE
from cholsolve.records import DEFINITE, UNSYMMETRIC, Dtype, Floats, Ints, Operands, Schedule, Values
from cholsolve.runtime.threads import FAILED, NO_COLUMN, WEAK
from cholsolve.solves.head_start import HeadStart
from cholsolve.solves.simplicial import SimplicialSolver
from cholsolve.solves.triangular import TriangularSolver
from cholsolve.structure.record import Structure
from cholsolve.symbolic.entries import mirrors_of
from cholsolve.symbolic.layout import laid_out, storage_size

# Each compiles only when it is first used.
OTHER_METHODS = {"rl": right_looking, "ll": left_looking, "mf": multifrontal, "column": by_columns}


class LocalEngine(Engine):
    structure: Structure
    solver: TriangularSolver
    method: Method

    def __init__(
        self,
        structure: Structure,
        options: FactorOptions,
        dtype: Dtype,
        product: int,
        store: InexactStore | None = None,
    ) -> None:
        super().__init__(ALONE, options, dtype, product)
        self.structure = structure
        self._schedule, self.store = (store.schedule, store) if store else self._dense_store()
        schedule = self._schedule
        backend = self.backend_for(schedule.layout)
        if self.store.low_rank:
            backend = backend._replace(routines=with_compression(backend.routines, dtype))
        self._backend = backend
        self._incremental: Incremental | None = None
        self._scales: object = None
        self._expected: Floats | None = None
        self._head_start: HeadStart | None = None  # with that vector, from the last run

        if schedule.simplicial is not None and store is None and backend.routines.update_tiles != ABSENT:
            self.method = SimplicialRlb(schedule.layout, schedule.simplicial)
        else:
            other = OTHER_METHODS.get(options.method)
            self.method = Rlb(schedule, backend) if other is None else other(schedule, backend, dtype)
        self.solver = self._new_solver()

    def take_over(self, other: "LocalEngine") -> None:
        """Before its first run, from an engine that nobody uses any more."""
        if not (self.store.is_inexact or other.store.is_inexact):
            with suppress(MemoryError):
                self.store.take_over(other.store)
            self.solver = self._new_solver()

    def _new_solver(self) -> TriangularSolver:
        triangle, program = self.store.triangle(self.structure.place), self._schedule.simplicial
        if program is not None and isinstance(self.method, SimplicialRlb):
            return SimplicialSolver(triangle, program, self.threads)
        return TriangularSolver(triangle, self.threads, self.product)

    def _dense_store(self) -> tuple[Schedule, DenseStore]:
        structure, product = self.structure, self.product
        require_memory(size := structure.factor_bytes(self.dtype, product), "the factor")
        schedule = schedule_for(structure, self.options, product, self.options.is_serial)
        if (extra := (numbers := storage_size(schedule.layout.panels)) - structure.storage_size) > 0:
            require_memory(size := size + extra * self.dtype.itemsize, "the factor")
        try:
            mirrors = (
                mirrors_of(structure.pattern.symmetry, structure.lower.indices) if product == UNSYMMETRIC else None
            )
            return schedule, DenseStore(schedule, numbers, self.dtype, product, mirrors)
        except MemoryError:
            raise too_large(size, "the factor", "which the system refused") from None

    @property
    def incremental(self) -> Incremental:
        num_last = self.structure.summary.num_last if self.product == DEFINITE else 0
        self._incremental = self._incremental or Incremental(self._schedule, self._backend, num_last)
        return self._incremental

    def run(self, values: Values, may_reuse: bool, progress: Progress | None) -> Pivots:
        if values.scales is not None and values.scales is not self._scales:
            pivoting, (rows, columns) = self.store.pivoting, values.scales
            pivoting.row_scale[:], pivoting.scale[:] = rows[self.structure.perm], columns[self.structure.perm]
            self._scales, may_reuse = values.scales, False
        may_reuse &= self.product != UNSYMMETRIC
        if may_reuse and not len(self.store.entries):  # only from now on are they kept, to compare with
            self.store.entries, may_reuse = np.empty(len(self.store.layout.drops), values.data.dtype), False
        operands, self._head_start = self.store.operands(values), None
        may_reuse &= not isinstance(self.method, SimplicialRlb)  # which costs about as much as looking for changes
        if not may_reuse or (counters := self.incremental.run(operands, progress)) is None:
            if self._incremental is not None:
                self._incremental.forget()
            counters = self._run_all(operands, progress)
        failed = counters.item(FAILED)
        return Pivots(None if failed == NO_COLUMN else self.unknown_at(failed), counters.item(WEAK) != NO_COLUMN)

    @contextmanager
    def expecting(self, b: Floats) -> Iterator[None]:
        self._expected = b if b.shape == (self.structure.n,) and b.dtype == self.dtype and is_plain(b) else None
        try:
            yield
        finally:
            self._expected = self._head_start = None

    def solution(self, b: Floats, out: Floats | None) -> Floats:
        if b is not self._expected or (start := self._head_start) is None or out is not None:
            return super().solution(b, out)
        self._head_start = None
        return self.solver.finish(start)

    def _run_all(self, operands: Operands, progress: Progress | None) -> Ints:
        if self._expected is None or not isinstance(self.method, Rlb):
            return self.method.run(operands, progress)
        counters = self.method.run(operands, progress, start := self.solver.head_start(self._expected))
        self._head_start = start
        return counters

    def rebuilt(self, change: Callable[[Structure], Structure], dtype: Dtype | None = None) -> "LocalEngine":
        return LocalEngine(change(self.structure), self.options, dtype or self.dtype, self.product)

    def values(self) -> Floats:
        return self.structure.matrix_of(self.store.entries).data

    def diagonal(self) -> Floats:
        return self.store.entries[self.store.layout.diagonal[self.structure.place]].real

    def by_unknown(self, numbers: Floats) -> Floats:
        return numbers[self.structure.place]

    def by_column(self, numbers: Floats) -> Floats:
        return numbers[self.structure.perm]

    def as_half(self, numbers: Floats) -> Floats:
        return numbers

    from_half = as_half

    def whole_columns(self, columns: Ints) -> Ints:
        return columns

    def unknown_at(self, index: int) -> int:
        return int(self.structure.perm[index])

    def rehearse(self, values: Values, most_waiting: int) -> Plan | None:
        """Where the columns that the last run has flagged would find their pivots. It spoils the factor."""
        return rehearse(self.store.layout, self.store.operands(values), self._backend.routines, most_waiting)

    def inverse_entries(self) -> Floats:
        """A^-1 on the pattern of the permuted lower triangle."""
        size = self.store.pivoting.upper + storage_size(laid_out(self.store.layout.panels, 0))
        require_memory(size * self.dtype.itemsize, "the selected inverse")
        return inverse_entries(
            self._schedule, self.store.as_solves_see_it(), self.store.pivoting, self.product, self.library, self.threads
        )
