"""A factor's memory, and the machinery that its options select."""

from functools import cache
from typing import NamedTuple

import numpy as np

from cholsolve.comparison.column import by_columns
from cholsolve.comparison.ll import left_looking
from cholsolve.comparison.mf import multifrontal
from cholsolve.comparison.rl import right_looking
from cholsolve.errors import InputError, Message, Remedy
from cholsolve.inputs.options import FactorOptions
from cholsolve.kernels.routines import ABSENT, dense_routines, indefinite_routines
from cholsolve.numeric.export import column_starts, copy_columns, packed_columns
from cholsolve.numeric.incremental import Incremental
from cholsolve.numeric.inverse import inverse_entries
from cholsolve.numeric.method import Backend, Method, Progress
from cholsolve.numeric.schedule import Rlb
from cholsolve.numeric.simplicial import SimplicialRlb
from cholsolve.records import DEFINITE, SLACK, Dtype, Floats, Ints, Layout, Operands, Pivoting, Schedule
from cholsolve.runtime.libraries import library_named
from cholsolve.runtime.machine import available_bytes, default_threads, fits_in_memory, readable_size, usable_cores
from cholsolve.runtime.processor import tiles_match_blas
from cholsolve.runtime.threads import FAILED, NO_COLUMN, WEAK
from cholsolve.solves.simplicial import SimplicialSolver
from cholsolve.solves.singularity import SingularityTest
from cholsolve.solves.triangular import Solver, TriangularFactor, aligned_empty
from cholsolve.structure.record import Structure
from cholsolve.structure.steps import schedule_of
from cholsolve.symbolic.layout import storage_size

LEAST_SINGLE_ENTRY = 1e-33  # a soft pivot over the root of a stiff one; weaker couplings are smaller still

# Each compiles only when it is first used.
OTHER_METHODS = {"rl": right_looking, "ll": left_looking, "mf": multifrontal, "column": by_columns}


class Pivots(NamedTuple):
    """The columns, in elimination order, of a pivot that is not positive and of one that is only rounding error."""

    failed: int | None
    vanished: int | None


SOUND = Pivots(None, None)


class Engine:
    """It factors in any form, but judges only a definite factor's pivots."""

    def __init__(self, structure: Structure, options: FactorOptions, dtype: Dtype, form: int = DEFINITE) -> None:
        self.library = library_named(options.blas)
        self.threads = int(options.threads or default_threads())
        size = structure.factor_bytes(dtype)
        require_memory(size, "the factor")
        self.schedule = schedule = schedule_of(structure, _is_serial(options))
        self.layout = schedule.layout
        try:
            self.storage = aligned_empty(storage_size(self.layout.panels), dtype)
            self.entries = np.empty(len(self.layout.places), np.result_type(dtype, np.float64))
        except MemoryError:
            raise _too_large(size, "the factor", "which the system refused") from None
        self.storage[-SLACK:] = 0
        self.reciprocals = np.empty(structure.n, dtype)
        self.pivoting = blank_pivots(schedule, dtype, form)
        self.backend = backend_for(options, dtype, self.layout, form, self.threads)
        self._incremental: Incremental | None = None
        self._num_last = structure.summary.num_last if form == DEFINITE else 0

        arrays = (structure.place, self.storage, self.reciprocals, self.pivoting)
        factor = TriangularFactor(self.layout.panels, schedule.subtrees, *arrays)
        self.method: Method
        self.solver: Solver
        if schedule.simplicial is not None and self.backend.routines.update_tiles != ABSENT:
            self.method = SimplicialRlb(self.layout, schedule.simplicial)
            self.solver = SimplicialSolver(factor, schedule.simplicial, self.threads)
        else:
            other = OTHER_METHODS.get(options.method)
            self.method = Rlb(schedule, self.backend) if other is None else other(schedule, self.backend, dtype)
            self.solver = Solver(factor, self.threads, form)
        indptr = structure.pattern.symmetry.indptr
        self._singularity = SingularityTest(self.solver, structure.place, self.layout.diagonal, indptr)

    @property
    def incremental(self) -> Incremental:
        self._incremental = self._incremental or Incremental(self.schedule, self.backend, self._num_last)
        return self._incremental

    @property
    def is_regular(self) -> bool:
        """Whether the last definite matrix was found not to be singular."""
        return not self._singularity.is_due

    def operands(self, values: Floats, conjugate: bool, shift: float) -> Operands:
        arrays = (self.entries, self.storage, self.reciprocals)
        return Operands(values, conjugate, *arrays, shift, self._singularity.floors, False, self.pivoting)

    def factor(
        self, values: Floats, conjugate: bool, shift: float, may_reuse: bool, progress: Progress | None
    ) -> Pivots:
        """Factor a definite matrix. `may_reuse` says that the old factor is whole."""
        test, operands = self._singularity, self.operands(values, conjugate, shift)
        counters = self.run(operands, may_reuse, progress)
        if (failed := counters.item(FAILED)) != NO_COLUMN:
            return Pivots(failed, None)
        return Pivots(None, test.vanished_pivot(operands)) if test.is_due or counters.item(WEAK) != NO_COLUMN else SOUND

    def run(self, operands: Operands, may_reuse: bool, progress: Progress | None) -> Ints:
        may_reuse &= not isinstance(self.method, SimplicialRlb)  # which costs about as much as looking for changes
        if may_reuse and (counters := self.incremental.run(operands, progress)) is not None:
            return counters
        if self._incremental is not None:
            self._incremental.forget()
        return self.method.run(operands, progress)

    def may_have_underflowed(self) -> bool:
        """Whether the pivots span so much of single precision's range that a penalty's column of L may be lost."""
        if self.storage.dtype.char in "dD" or len(self.reciprocals) == 0:
            return False
        smallest, largest = float(self.reciprocals.real.min()), float(self.reciprocals.real.max())
        return smallest / largest**2 < LEAST_SINGLE_ENTRY

    def inverse_entries(self) -> Floats:
        """A^-1 on the pattern of the permuted lower triangle."""
        require_memory(self.storage.nbytes, "the selected inverse")
        return inverse_entries(self.schedule, self.storage, self.library, self.threads)

    def _arrays(self) -> dict[str, Floats]:
        """All that a step leaves, besides the panels."""
        names = ("signs", "swaps", "turns") if self.pivoting.signs.size else ()
        pivots = {name: getattr(self.pivoting, name) for name in names}
        return {"reciprocals": self.reciprocals, "entries": self.entries, **pivots}

    def copy_from(self, other: "Engine") -> None:
        self.storage[:] = other.storage
        for name, array in self._arrays().items():
            array[:] = other._arrays()[name]

    def packed(self) -> dict[str, Floats]:
        """The numbers, in a form that does not depend on how panels are laid out."""
        arrays = {name: array.copy() for name, array in self._arrays().items()}
        return {"columns": packed_columns(self.layout.panels, self.storage), **arrays}

    def unpack(self, packed: dict[str, Floats]) -> None:
        panels, arrays = self.layout.panels, self._arrays()
        sizes = {"columns": column_starts(panels)[-1], **{name: len(array) for name, array in arrays.items()}}
        if any(packed[name].shape != (size,) for name, size in sizes.items()):
            raise InputError("the saved factor does not fit its own analysis")
        if "swaps" in arrays:  # kernels follow these without looking
            room = np.repeat(panels["first_column"] + panels["width"], panels["width"]) - np.arange(sizes["swaps"])
            if ((packed["swaps"] < 0) | (np.maximum(packed["swaps"], packed["turns"] != 0) >= room)).any():
                raise InputError("the saved factor's pivots do not fit its own panels")
        self.storage[:] = 0
        for name, array in arrays.items():
            array[:] = packed[name]
        copy_columns(panels, self.storage, np.require(packed["columns"], self.storage.dtype, ["C", "A", "W"]), True)


def _is_serial(options: FactorOptions) -> bool:
    return options.schedule == "serial" or options.method != "rlb"


def backend_for(options: FactorOptions, dtype: Dtype, layout: Layout, form: int, threads: int) -> Backend:
    relind, is_serial = layout.relind.dtype, _is_serial(options)
    if form != DEFINITE:
        return Backend(indefinite_routines(dtype, relind, form), None, threads, is_serial)
    uses_tiles = options.kernels == "auto" and options.method == "rlb"
    needs_blas = is_serial or not uses_tiles or options.blas != "auto" or not tiles_match_blas()
    library = library_named(options.blas) if needs_blas else None
    # BLAS's own threads spin, so they must not outnumber the cores.
    most = usable_cores() if is_serial else threads if library is None else library.limit().most_callers
    return Backend(dense_routines(dtype, relind, uses_tiles, library), library, min(threads, most), is_serial)


@cache
def _no_pivots(dtype: Dtype) -> Pivoting:
    numbers, indices = np.empty(0, dtype), np.empty(0, np.int32)
    return Pivoting(numbers, indices, numbers, indices, numbers)


def blank_pivots(schedule: Schedule, dtype: Dtype, form: int) -> Pivoting:
    if form == DEFINITE:
        return _no_pivots(dtype)
    panels, tasks, n = schedule.layout.panels, schedule.task_graph.tasks, len(schedule.layout.diagonal) - 1
    rows, leads = panels["height"].astype(np.int64), tasks[(tasks["slabs"] > 1) & (tasks["first_row"] == 0)]
    rows[leads["first_panel"]] = leads["end_row"]
    backup = np.empty((rows * panels["width"]).max(initial=0), dtype)
    return Pivoting(np.ones(n, dtype), np.zeros(n, np.int32), np.zeros(n, dtype), np.zeros(2 * n, np.int32), backup)


def require_memory(size: int, purpose: str) -> None:
    if not fits_in_memory(size):
        raise _too_large(size, purpose, f"but only {readable_size(available_bytes())} are available")


def _too_large(size: int, purpose: str, reason: str) -> MemoryError:
    cause = f"{purpose} needs {readable_size(size)} of memory, {reason}"
    spread = Remedy("Or split the problem over machines with PETSc")
    return MemoryError(Message(cause, Remedy("Try {}", ordering="auto", dtype="float32"), spread))
