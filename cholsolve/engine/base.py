"""What every engine offers. Values and vectors are those of this rank's rows, and every method is collective."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from cholsolve.engine.storage import DenseStore
from cholsolve.inputs.options import FactorOptions
from cholsolve.kernels.routines import dense_routines, indefinite_routines
from cholsolve.numeric.method import Backend, Progress
from cholsolve.ranks.team import Team
from cholsolve.records import DEFINITE, Dtype, Floats, Ints, Layout, Schedule, Values
from cholsolve.runtime.libraries import library_named
from cholsolve.runtime.machine import default_threads, usable_cores
from cholsolve.runtime.processor import tiles_match_blas
from cholsolve.solves.conversion import Solver, solve_any
from cholsolve.solves.sweeps import BOTH
from cholsolve.structure.record import Structure
from cholsolve.structure.steps import schedule_of, tapered_width, with_tapered_width


class Pivots(NamedTuple):
    """What the kernels report of a definite factor's pivots."""

    failed: int | None  # the unknown of the first that is not positive
    is_weak: bool  # whether one has fallen below its floor


class Engine(ABC):
    structure: Structure | None  # only the first rank has it
    store: DenseStore
    solver: Solver
    shares: tuple[float, ...] = (1.0,)  # of L, for each rank

    def __init__(self, team: Team, options: FactorOptions, dtype: Dtype, product: int) -> None:
        self.team, self.options, self.dtype, self.product = team, options, dtype, product
        self.library, self.threads = library_named(options.blas), int(options.threads or default_threads())

    @abstractmethod
    def run(self, values: Values, may_reuse: bool, progress: Progress | None) -> Pivots:
        """Factor a matrix. `may_reuse` allows it to keep the panels that no change reaches."""

    def expecting(self, b: Floats) -> AbstractContextManager[None]:
        """Within it `b` stays as it is, and a run may start on its solve."""
        return nullcontext()

    def solution(self, b: Floats, out: Floats | None) -> Floats:
        """Both sweeps."""
        return solve_any(self.solver, b, out, BOTH)

    @abstractmethod
    def rebuilt(self, change: Callable[[Structure], Structure], dtype: Dtype | None = None) -> "Engine":
        """A blank engine for another structure, which the first rank makes of this one's."""

    @abstractmethod
    def values(self) -> Floats:
        """The canonical values that were last factored, without their shift."""

    @abstractmethod
    def by_unknown(self, numbers: Floats) -> Floats:
        """From a number for each of the store's columns."""

    @abstractmethod
    def by_column(self, numbers: Floats) -> Floats:
        """The reverse."""

    @abstractmethod
    def as_half(self, numbers: Floats) -> Floats:
        """The same numbers, lined up with the result of a forward solve."""

    @abstractmethod
    def from_half(self, numbers: Floats) -> Floats:
        """The reverse."""

    @abstractmethod
    def whole_columns(self, columns: Ints) -> Ints:
        """The columns that all ranks name in their stores, as the structure numbers them."""

    @abstractmethod
    def unknown_at(self, index: int) -> int:
        """The unknown that an entry of a forward solve's result belongs to. This one is not collective."""

    def backend_for(self, layout: Layout) -> Backend:
        options, threads, relind, is_serial = self.options, self.threads, layout.relind.dtype, self.options.is_serial
        if self.product != DEFINITE:
            return Backend(indefinite_routines(self.dtype, relind, self.product), None, threads, is_serial)
        library = self.library if _needs_blas(options) else None
        callers = threads if library is None else library.admit(1 if is_serial else threads)
        # BLAS's own threads spin, so they must not outnumber the cores.
        threads = min(threads, usable_cores()) if is_serial else callers
        return Backend(dense_routines(self.dtype, relind, options.uses_tiles, library), library, threads, is_serial)


def schedule_for(structure: Structure, options: FactorOptions, product: int, is_serial: bool) -> Schedule:
    """With all the panels tapered that BLAS will not be given."""
    width = tapered_width(product, _needs_blas(options)) if options.uses_tiles else 0
    return with_tapered_width(schedule_of(structure, is_serial), width)


def _needs_blas(options: FactorOptions) -> bool:
    return options.is_serial or not options.uses_tiles or options.blas != "auto" or not tiles_match_blas()
